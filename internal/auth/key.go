// Package auth decides who a request is from, what it may do, and how much.
package auth

import (
	"encoding/json"
	"net/netip"
	"slices"
	"time"

	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/ratelimit"
)

// Key is what the index holds under a key's id. Values are shared: copy one to change it.
// The admin key and a request without credentials have one too, with no id.
type Key struct {
	Version int    `json:"v"`
	ID      string `json:"id"`
	// Hash is the SHA-256 of the secret, which is too random to need a slow hash.
	Hash  []byte `json:"hash"`
	Scope Scope  `json:"scope"`
	// Namespace is where its requests go that name no other.
	Namespace string         `json:"namespace"`
	Plan      ratelimit.Plan `json:"plan"`
	// Networks, unless empty, are the only ones that it may be used from.
	Networks  []netip.Prefix `json:"networks,omitempty"`
	CreatedAt time.Time      `json:"created"`
	ExpiresAt time.Time      `json:"expires,omitzero"`
	// AutoPrefix lets its holder leave out the one prefix that Scope.Streams has, where an API offers that.
	// Rights always go by the whole name.
	AutoPrefix bool `json:"autoPrefix,omitempty"`
	// Wording is the scope as an issuer gave it who named operations, not permissions. It is only shown.
	Wording json.RawMessage `json:"wording,omitempty"`

	anonymous bool
}

var errNoKey = fault.New(fault.Unauthenticated, "send a key in the header Authorization: Bearer <key>")

func (k *Key) expired(at time.Time) bool { return !k.ExpiresAt.IsZero() && !at.Before(k.ExpiresAt) }

// StreamPrefix is what an AutoPrefix key leaves out of names.
func (k *Key) StreamPrefix() string {
	if !k.AutoPrefix {
		return ""
	}
	return k.Scope.Streams[0].Text
}

// Allow refuses unless the key has one of the operations. It is for those that act on no namespace.
func (k *Key) Allow(op Op) error {
	switch {
	case k.Scope.Ops&op != 0:
		return nil
	case k.anonymous:
		return errNoKey
	case k.Wording != nil:
		return fault.New(fault.Forbidden, "the key's scope does not have this operation")
	}
	return fault.New(fault.Forbidden, "this needs %s", op.grantedBy())
}

// AllowIn is Allow for an operation on or in a namespace.
func (k *Key) AllowIn(op Op, namespace string) error {
	if err := k.Allow(op); err != nil || k.Scope.Namespaces.Has(namespace) {
		return err
	}
	return fault.New(fault.Forbidden, "the key is not valid in the namespace %q", namespace)
}

// AllowOn is Allow for an operation on a stream.
func (k *Key) AllowOn(op Op, namespace, stream string) error {
	if err := k.AllowIn(op, namespace); err != nil || k.Scope.Streams.Has(stream) {
		return err
	}
	// The name is left out, since the client may have given only an id.
	return fault.New(fault.Forbidden, "the key is not valid for this stream")
}

// AllowFrom refuses an address that the key may not be used from. One that is not known is in no network.
func (k *Key) AllowFrom(address netip.Addr) error {
	if len(k.Networks) == 0 || slices.ContainsFunc(k.Networks, func(n netip.Prefix) bool { return n.Contains(address) }) {
		return nil
	}
	if !address.IsValid() {
		return fault.New(fault.Forbidden, "the key has an allowlist, and X-Forwarded-For does not give the client's address")
	}
	return fault.New(fault.Forbidden, "the address %s is not in the key's allowlist", address)
}
