package auth

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"

	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/stream"
	"github.com/millrace-streams/millrace/ratelimit"
)

// NewSecret returns the text of a new admin key.
func NewSecret() string { return "mr_" + rand.Text() }

// Gate checks credentials.
type Gate struct{ admin, anonymous *Key }

// NewGate accepts adminKey unless it is empty, and with anonymous also no key at all.
func NewGate(adminKey string, anonymous bool) *Gate {
	g := &Gate{}
	if hash := sha256.Sum256([]byte(adminKey)); adminKey != "" {
		g.admin = &Key{Hash: hash[:], Scope: Scope{^Op(0), Every, Every, Every}, Namespace: stream.DefaultNamespace}
	}
	if anonymous {
		g.anonymous = &Key{Scope: Scope{StreamOps | NamespaceOps, Every, Every, nil}, Namespace: stream.DefaultNamespace, anonymous: true}
	}
	return g
}

// Check refuses a secret that is wrong, or is empty where one is needed.
func (g *Gate) Check(_ context.Context, secret string) (*Key, error) {
	if secret == "" {
		if g.anonymous != nil {
			return g.anonymous, nil
		}
		return nil, errNoKey
	}
	if hash := sha256.Sum256([]byte(secret)); g.admin != nil && subtle.ConstantTimeCompare(hash[:], g.admin.Hash) == 1 {
		return g.admin, nil
	}
	return nil, fault.New(fault.Unauthenticated, "the key is not valid")
}

// Limit is what a key may do to a stream in one window.
func (g *Gate) Limit(*Key, ratelimit.Meter, string, string) ratelimit.Limit { return ratelimit.NoLimit }

// Watch calls end if the key stops being valid before stop is called.
func (g *Gate) Watch(*Key, func(error)) (stop func()) { return func() {} }
