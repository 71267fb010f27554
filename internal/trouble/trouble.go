// Package trouble keeps the states of a frontend that need an operator. Each is logged with its cause,
// counted in a metric, and named by /readyz if that fails. docs/monitoring.md says what to do about each.
package trouble

import (
	"log/slog"
	"maps"
	"sync"
	"time"
)

// Kind is a label of the metric.
type Kind string

// The kinds.
const (
	Foreign        Kind = "foreign_storage" // Redis or the bucket is another deployment's
	Rival          Kind = "rival_index"     // another Redis uses the same bucket
	Unrecoverable  Kind = "unrecoverable"   // a namespace cannot be served until it is repaired
	IndexDamaged   Kind = "index_damaged"
	JournalDamaged Kind = "journal_damaged"
	Orphans        Kind = "orphans" // too much of a namespace's segments is not named by its index
	FrontendClock  Kind = "frontend_clock"
	StorageClock   Kind = "storage_clock"
	Full           Kind = "storage_full"
	RedisRefuses   Kind = "redis_refuses" // Redis is a replica, or refuses a command
)

// Kinds lists them all.
var Kinds = []Kind{Foreign, Rival, Unrecoverable, IndexDamaged, JournalDamaged, Orphans, FrontendClock, StorageClock, Full, RedisRefuses}

const (
	// Mended is how long a fault that was mended at once stays in view, so that an alert can fire.
	Mended = 10 * time.Minute
	// logAgain is the pause between two lines about one state.
	logAgain = time.Minute
)

// Board holds the present states. A nil Board drops them.
type Board struct {
	logger *slog.Logger
	mu     sync.Mutex
	states map[key]state
}

type key struct {
	kind      Kind
	namespace string
}

type state struct {
	logged time.Time
	cause  string
	until  time.Time // zero for one that lasts until it is cleared
}

// NewBoard returns an empty one.
func NewBoard(logger *slog.Logger) *Board { return &Board{logger: logger, states: map[key]state{}} }

// Set begins or renews a state, or ends it if cause is nil. The namespace is empty for the whole frontend.
func (b *Board) Set(kind Kind, namespace string, cause error) {
	b.set(key{kind, namespace}, cause, time.Time{})
}

// SetFor is Set for a state that ends by itself.
func (b *Board) SetFor(kind Kind, namespace string, cause error, life time.Duration) {
	b.set(key{kind, namespace}, cause, time.Now().Add(life))
}

func (b *Board) set(k key, cause error, until time.Time) {
	if b == nil {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	s, present := b.states[k]
	if !present && cause == nil {
		return
	}
	log := b.logger.With("trouble", k.kind)
	if k.namespace != "" {
		log = log.With("namespace", k.namespace)
	}
	if cause == nil {
		delete(b.states, k)
		log.Info("the trouble is over")
		return
	}
	if waited := time.Since(s.logged); waited >= logAgain || k.namespace != "" && cause.Error() != s.cause && waited >= time.Second {
		s.logged, s.cause = time.Now(), cause.Error()
		log.Error(s.cause)
	}
	s.until = until
	b.states[k] = s
}

// Counts gives for each kind that is present how many namespaces have it, or 1.
func (b *Board) Counts() map[Kind]int {
	counts := map[Kind]int{}
	if b == nil {
		return counts
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	maps.DeleteFunc(b.states, func(_ key, s state) bool { return !s.until.IsZero() && time.Now().After(s.until) })
	for k := range b.states {
		counts[k.kind]++
	}
	return counts
}

// Present names the kinds that are.
func (b *Board) Present() (kinds []string) {
	counts := b.Counts()
	for _, kind := range Kinds {
		if counts[kind] > 0 {
			kinds = append(kinds, string(kind))
		}
	}
	return kinds
}
