// Package seal makes tokens that any frontend can check and no client can forge or alter.
package seal

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"slices"
	"sync/atomic"

	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/state"
)

// ErrForged is a token that this deployment did not make for that purpose.
var ErrForged = errors.New("not a token of this server")

const (
	version = 1
	tagSize = 16
)

var encoding = base64.RawURLEncoding.Strict()

// Sealer signs with one random secret that the deployment keeps in its index.
// Tokens are not encrypted.
type Sealer struct {
	state *state.Store
	// durable is the secret, once it is beyond loss.
	durable atomic.Pointer[[]byte]
}

// New returns a Sealer. The secret is made when it is first needed.
func New(st *state.Store) *Sealer { return &Sealer{state: st} }

// Seal returns a token that is safe in a URL.
func (s *Sealer) Seal(purpose string, payload []byte) (string, error) {
	secret, err := s.secret()
	if err != nil {
		return "", err
	}
	body := append([]byte{version}, payload...)
	return encoding.EncodeToString(append(body, tag(secret, purpose, body)...)), nil
}

// Open returns the payload of a token that was sealed for the same purpose.
func (s *Sealer) Open(purpose, token string) ([]byte, error) {
	raw, err := encoding.DecodeString(token)
	if err != nil || len(raw) <= tagSize {
		return nil, ErrForged
	}
	secret, err := s.secret()
	if err != nil {
		return nil, err
	}
	body := raw[:len(raw)-tagSize]
	if !hmac.Equal(raw[len(body):], tag(secret, purpose, body)) {
		return nil, ErrForged
	}
	if body[0] > version {
		return nil, fault.New(fault.Invalid, "the token was written in a newer format: version %d, and this release reads up to %d", body[0], version)
	}
	return body[1:], nil
}

func tag(secret []byte, purpose string, body []byte) []byte {
	mac := hmac.New(sha256.New, secret)
	mac.Write(slices.Concat([]byte(purpose), []byte{0}, body))
	return mac.Sum(nil)[:tagSize]
}

// secret never changes once it is journaled. The store's cache may have one that is not.
func (s *Sealer) secret() (secret []byte, err error) {
	if known := s.durable.Load(); known != nil {
		return *known, nil
	}
	fresh := []byte(rand.Text() + rand.Text())
	err = s.state.Update(state.SystemNamespace, func(tx *state.Tx) error {
		if secret = tx.Get(state.SealKey).Bytes(); secret == nil {
			secret = fresh
			tx.Put(state.SealKey, fresh)
		}
		return nil
	})
	if err == nil {
		s.durable.Store(&secret)
	}
	return secret, err
}
