package journal

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/trouble"
	"github.com/millrace-streams/millrace/segment"
)

var errRecovering = errors.New("the namespace is being compared with the bucket, or recovered from it")

// retryWait is how long a recovery that cannot succeed rests, at least, and how long a caller waits for its next try.
const retryWait = time.Second

// namespace is what this frontend knows of one.
type namespace struct {
	*Journal
	name    string
	tending atomic.Bool
	// failing is set while the last slot that this frontend tried could not be written.
	failing atomic.Bool
	// failures counts the recoveries that have failed in a row. Only the one attempt in progress uses it.
	failures int
	// Nor does any other use these: a standing whose dump failed a checksum, and how; and a history whose writers have stopped.
	undumpable index.Fence
	dumpFlaw   error
	outwaited  uint64

	mu sync.Mutex
	knowledge
	trusted bool
	joining *joining
	shipper *shipper // of the known history
	// looked is the last look at the checkpoints that succeeded, and looking the latest of the looks in progress.
	looked, looking *sighting
	looks           int
	seen            []seenCheckpoint // oldest first
	// failure is set while what is stored keeps the namespace from being recovered. It is the answer until retryAt.
	failure error
	retryAt time.Time
	// sound has the objects that were read and found whole since soundFrom.
	sound     map[segment.Object]bool
	soundFrom time.Time
	// forgotten sends a caller that still has this value back for the current one.
	forgotten bool

	hinted     uint64 // the latest commit that a notice told of
	unshipped  backlog
	behindFrom time.Time
	checked    time.Time // when the bucket last showed that the history goes on
	used       time.Time
}

// knowledge is what a frontend has seen of a namespace, which a recovery must account for.
type knowledge struct {
	// known is the history, and the highest commits seen in it and seen to be journaled.
	known index.Fence
	// ended is set once the history cannot go on, as when a later one has begun, and damage once Redis has failed a checksum.
	ended  bool
	damage error
}

// joining is one attempt to find the namespace's history, which all callers share.
type joining struct {
	done chan struct{}
	err  error
}

func (j *Journal) namespace(name string) *namespace {
	j.mu.Lock()
	defer j.mu.Unlock()
	n := j.namespaces[name]
	if n == nil {
		n = &namespace{Journal: j, name: name, used: time.Now()}
		j.namespaces[name] = n
	}
	return n
}

func (j *Journal) existing(name string) *namespace {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.namespaces[name]
}

func (j *Journal) all() []*namespace {
	j.mu.Lock()
	defer j.mu.Unlock()
	return slices.Collect(maps.Values(j.namespaces))
}

// forget keeps deleted namespaces, and names that clients make up, from taking memory. The caller holds n.mu.
func (n *namespace) forget() {
	n.Journal.mu.Lock()
	defer n.Journal.mu.Unlock()
	if !n.forgotten {
		delete(n.namespaces, n.name)
	}
	n.forgotten = true
}

func (n *namespace) forgetIfIdle(now time.Time) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if now.Sub(n.used) >= forgetAfter && n.joining == nil && n.failure == nil && max(n.known.Seen, n.hinted) <= n.known.Shipped {
		n.forget()
	}
}

// fence returns what calls to Redis must be made under. If that is in doubt it waits for a
// comparison with the bucket, which goes on when ctx ends.
func (n *namespace) fence(ctx context.Context, create bool) (index.Fence, error) {
	for {
		n.mu.Lock()
		if n.forgotten {
			n.mu.Unlock()
			return index.Fence{}, index.ErrStale
		}
		f, trusted, attempt, mine, failure := n.known, n.trusted, n.joining, false, n.failure
		if n.used = time.Now(); !trusted && attempt == nil && n.used.After(n.retryAt) {
			attempt, mine = &joining{done: make(chan struct{})}, true
			n.joining = attempt
			go n.attempt(attempt, create)
		}
		n.mu.Unlock()
		if trusted {
			return f, nil
		} else if attempt == nil {
			return f, failure
		}
		var impatient <-chan time.Time
		if failure != nil {
			impatient = time.After(retryWait)
		}
		select {
		case <-attempt.done:
		case <-impatient:
			return f, failure
		case <-ctx.Done():
			return f, errRecovering
		}
		// Only an attempt that began after the call shows that the namespace was absent during it.
		if attempt.err != nil && (mine || !errors.Is(attempt.err, errAbsent)) {
			return f, attempt.err
		}
	}
}

func (n *namespace) attempt(a *joining, create bool) {
	n.mu.Lock()
	before, began := n.knowledge, time.Now()
	n.mu.Unlock()
	standing, cause := n.join(n.running, before, create)
	err := cause
	if err != nil && !errors.Is(err, errAbsent) {
		err = fmt.Errorf("compare namespace %s with the bucket: %s", n.name, err.Error()) // no longer a stale call to repeat
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	switch {
	case err == nil:
		if n.shipper == nil || n.known.History != standing.History {
			n.shipper = newShipper(n, standing.History)
		}
		n.knowledge, n.trusted = knowledge{known: standing.Fence()}, true
		n.hinted, n.unshipped, n.behindFrom, n.checked = 0, backlog{}, time.Now(), time.Now()
		n.failures, n.failure, n.retryAt = 0, nil, time.Time{}
	case errors.Is(err, errAbsent):
		n.failure = nil
		n.forget()
	case isFlaw(cause) || errors.Is(cause, errMismatch):
		advice := fmt.Errorf("%w; put back what is missing, or run millrace repair", err)
		n.failure = fault.Wrap(fault.Unavailable, advice, "namespace %q cannot be recovered until an operator acts; the server's log says why", n.name)
		err, n.retryAt = n.failure, time.Now().Add(max(retryWait/4, 2*time.Since(began)))
	case before.known.History == 0 && n.failures == 0 && n.failure == nil:
		n.forget()
	}
	n.Troubles.Set(trouble.Unrecoverable, n.name, n.failure)
	n.joining, a.err = nil, err
	close(a.done)
}

func (n *namespace) unrecoverable() bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.failure != nil
}

// condemn has the next recovery reload a history in which Redis has failed a checksum.
func (n *namespace) condemn(history uint64, damage error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.known.History == history {
		n.trusted, n.damage = false, damage
	}
}

// doubt stops the use of a history until it has been compared with the bucket again.
func (n *namespace) doubt(history uint64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.known.History == history {
		n.trusted = false
	}
}

// end makes sure that a history is not used again.
func (n *namespace) end(history uint64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.known.History == history {
		n.trusted, n.ended = false, true
	}
}

// fenceOf is for work that belongs to one history, and cannot wait for another.
func (n *namespace) fenceOf(history uint64) (index.Fence, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.known.History != history || n.ended {
		return index.Fence{}, index.ErrStale
	}
	return n.known, nil
}

// checkQuiet reads the fence if the bucket has not lately shown that the history goes on. A replaced
// primary answers as if nothing had happened, and what changes nothing writes no slot that would show it.
func (n *namespace) checkQuiet(ctx context.Context, history uint64) error {
	n.mu.Lock()
	recent := time.Since(n.checked) <= 2*recheckAfter
	n.mu.Unlock()
	if recent || n.AcksEarly() {
		return nil
	}
	return n.checkFence(ctx, history)
}
