package auth

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/millrace-streams/millrace/cache"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/seal"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/internal/stream"
	"github.com/millrace-streams/millrace/ratelimit"
)

// An issued secret is secretPrefix and a sealed token of random bytes and the key's id.
// The seal lets a frontend refuse a made-up secret without asking the index.
const (
	secretPrefix  = "mr_"
	secretPurpose = "key"
	randomSize    = 16
)

// keyCacheSize holds about 20,000 ordinary keys.
const keyCacheSize = 16 << 20

var (
	errUnknownKey = fault.New(fault.Unauthenticated, "the key is not valid")
	errRevoked    = fault.New(fault.Unauthenticated, "the key has been revoked")
	errExpired    = fault.New(fault.Unauthenticated, "the key has expired")
)

// NewSecret returns the text of a new admin key.
func NewSecret() string { return secretPrefix + rand.Text() }

// Gate is one frontend's access to keys and custom limits.
type Gate struct {
	state            *state.Store
	sealer           *seal.Sealer
	admin, anonymous *Key
	keys             *cache.Cache[keyAt, lookup]

	policy     atomic.Pointer[policy]
	refreshing *semaphore.Weighted
	inUse      atomic.Bool // since the last poll

	mu      sync.Mutex
	watched map[hash]*watchedKey
}

type hash = [sha256.Size]byte

// keyAt includes the revision, so that a revocation leaves all earlier lookups behind.
type keyAt struct {
	hash     hash
	revision uint64
}

// lookup has no key if that was revoked.
type lookup struct {
	key  *Key
	size int
}

func (l lookup) Footprint() int { return l.size }

// NewGate accepts issued keys, adminKey unless it is empty, and with anonymous also no key at all.
// Live reads are only ended while Run is running.
func NewGate(st *state.Store, adminKey string, anonymous bool) *Gate {
	g := &Gate{
		state: st, sealer: seal.New(st), keys: cache.New[keyAt, lookup](keyCacheSize),
		refreshing: semaphore.NewWeighted(1), watched: map[hash]*watchedKey{},
	}
	builtIn := func(s Scope) *Key {
		return &Key{Scope: s, Namespace: stream.DefaultNamespace, Plan: ratelimit.DefaultPlan}
	}
	if sum := sha256.Sum256([]byte(adminKey)); adminKey != "" {
		g.admin = builtIn(Scope{Ops: ^Op(0), Namespaces: Every, Streams: Every, Keys: Every})
		g.admin.Hash = sum[:]
	}
	if anonymous {
		g.anonymous = builtIn(Scope{Ops: StreamOps | NamespaceOps, Namespaces: Every, Streams: Every})
		g.anonymous.anonymous = true
	}
	return g
}

// Check returns the key that a secret stands for, wherever in a request it came. An empty one is no credentials.
func (g *Gate) Check(ctx context.Context, secret string) (*Key, error) {
	if secret == "" {
		if g.anonymous == nil {
			return nil, errNoKey
		}
		if _, err := g.trustedPolicy(ctx); err != nil { // custom limits apply to it too
			return nil, err
		}
		return g.anonymous, nil
	}
	sum := sha256.Sum256([]byte(secret))
	if g.admin != nil && subtle.ConstantTimeCompare(sum[:], g.admin.Hash) == 1 {
		return g.admin, nil
	}
	token, ok := strings.CutPrefix(secret, secretPrefix)
	if !ok {
		return nil, errUnknownKey
	}
	return g.find(ctx, sum, func() (string, error) { return g.openID(token) })
}

func (g *Gate) openID(token string) (string, error) {
	payload, err := g.sealer.Open(secretPurpose, token)
	switch {
	case errors.Is(err, seal.ErrForged):
		return "", errUnknownKey
	case err != nil:
		return "", err
	}
	return string(payload[randomSize:]), nil
}

// find returns the valid key with that hash. It asks for the id only if it must read the index.
func (g *Gate) find(ctx context.Context, sum hash, idOf func() (string, error)) (*Key, error) {
	p, err := g.trustedPolicy(ctx)
	if err != nil {
		return nil, err
	}
	at := keyAt{sum, p.Revision}
	found, ok := g.keys.Get(at)
	if !ok {
		id, err := idOf()
		if err != nil {
			return nil, err
		}
		if found, err = g.keys.Load(ctx, at, func() (lookup, error) { return g.lookUp(id, sum) }); err != nil {
			return nil, err
		}
	}
	switch {
	case found.key == nil:
		return nil, errRevoked
	case found.key.expired(g.Now()):
		return nil, errExpired
	}
	return found.key, nil
}

func (g *Gate) lookUp(id string, sum hash) (lookup, error) {
	value, err := g.state.Fresh(context.Background(), state.SystemNamespace, state.AccessKey(id))
	if err != nil {
		return lookup{}, err
	}
	key, err := decodeKey(value)
	// Another hash is a later key with the same id.
	if err != nil || key == nil || !bytes.Equal(key.Hash, sum[:]) {
		return lookup{}, err
	}
	return lookup{key, value.Footprint()}, nil
}

// Now is the time by which keys and tokens expire, which all frontends agree on.
func (g *Gate) Now() time.Time { return g.state.Clock.Now() }
