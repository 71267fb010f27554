// Package auth decides who a request is from.
package auth

import (
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"

	"github.com/millrace-streams/millrace/internal/fault"
)

// NewSecret returns the text of a new key.
func NewSecret() string { return "mr_" + rand.Text() }

// Gate checks credentials.
type Gate struct {
	admin     *[sha256.Size]byte
	anonymous bool
}

// NewGate accepts adminKey unless it is empty, and with anonymous also no key at all.
func NewGate(adminKey string, anonymous bool) *Gate {
	g := &Gate{anonymous: anonymous}
	if adminKey != "" {
		g.admin = new(sha256.Sum256([]byte(adminKey)))
	}
	return g
}

// Check refuses a secret that is wrong, or is empty where one is needed.
func (g *Gate) Check(secret string) error {
	if secret == "" {
		if g.anonymous {
			return nil
		}
		return fault.New(fault.Unauthenticated, "send a key in the header Authorization: Bearer <key>")
	}
	if hash := sha256.Sum256([]byte(secret)); g.admin != nil && subtle.ConstantTimeCompare(hash[:], g.admin[:]) == 1 {
		return nil
	}
	return fault.New(fault.Unauthenticated, "the key is not valid")
}
