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

	"golang.org/x/sync/semaphore"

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
	name     string
	shipping *semaphore.Weighted
	tending  atomic.Bool
	// failures counts the recoveries that have failed in a row. Only the one attempt in progress uses it.
	failures int
	// Nor does any other use these: a standing whose dump failed a checksum, and how.
	undumpable index.Fence
	dumpFlaw   error

	mu sync.Mutex
	knowledge
	trusted bool
	joining *joining
	// failure is set while what is stored keeps the namespace from being recovered. It is the answer until retryAt.
	failure error
	retryAt time.Time
	// sound has the objects that were read and found whole since soundFrom.
	sound     map[segment.Object]bool
	soundFrom time.Time
	// forgotten sends a caller that still has this value back for the current one.
	forgotten bool

	hinted     uint64 // the latest commit that a notice told of
	unshipped  int    // about how many bytes this frontend has committed beyond durable
	behindFrom time.Time
	checked    time.Time // when the bucket last showed that the history goes on
	used       time.Time
}

// knowledge is what a frontend has seen of a namespace, which a recovery must account for.
type knowledge struct {
	// known is the history and the highest commit seen in it. It is only used while trusted.
	known   index.Fence
	durable uint64 // commits up to here are in the bucket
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
		n = &namespace{Journal: j, name: name, shipping: semaphore.NewWeighted(1), used: time.Now()}
		j.namespaces[name] = n
	}
	return n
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
	if now.Sub(n.used) >= forgetAfter && n.joining == nil && n.failure == nil && max(n.known.Seen, n.hinted) <= n.durable {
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
		n.knowledge, n.trusted = knowledge{known: standing.Fence(), durable: standing.Shipped}, true
		n.hinted, n.unshipped, n.behindFrom, n.checked = 0, 0, time.Now(), time.Now()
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

// saw notes that Redis has reached a commit, and reports whether its history is still the trusted one.
func (n *namespace) saw(f index.Fence, size int) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.known.History != f.History {
		return false
	}
	if f.Seen > n.durable {
		n.fallBehind()
		n.unshipped += size
	}
	n.known.Seen = max(n.known.Seen, f.Seen)
	return n.trusted
}

func (n *namespace) hint(commit uint64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.fallBehind()
	n.hinted = commit
}

func (n *namespace) fallBehind() {
	if max(n.known.Seen, n.hinted) <= n.durable {
		n.behindFrom = time.Now()
	}
}

// lag counts the commits that may not be in the bucket, and says since when there have been some.
func (n *namespace) lag() (f index.Fence, since time.Time, behind uint64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.known, n.behindFrom, max(n.known.Seen, n.hinted, n.durable) - n.durable
}

// unchecked reports whether the bucket has not lately shown that the history goes on, as after a quiet spell.
func (n *namespace) unchecked() bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return time.Since(n.checked) > 2*recheckAfter
}

func (n *namespace) backlog() int {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.unshipped
}
