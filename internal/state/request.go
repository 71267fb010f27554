package state

import (
	"cmp"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/fault"
)

// ErrChainBroken refuses a request because one before it in its chain failed. Nothing was written.
var ErrChainBroken = errors.New("an earlier request of the same session failed")

// ErrSwept refuses a transaction whose segments must be uploaded again. Nothing was written.
var ErrSwept = errors.New("the segment is older than the grace period")

// Chain links requests of one namespace: they take effect in the order of their submission,
// and after one fails none behind it does.
type Chain struct {
	broken atomic.Bool
	// unconfirmed counts its requests that are committed and wait for the journal.
	unconfirmed atomic.Int64
	epoch       uint64   // of their commits; only the namespace's committing goroutine looks
	detour      *Request // only the submitter looks
}

// unconfirmedEpoch keeps a request from landing behind one that a recovery has dropped.
func (c *Chain) unconfirmedEpoch() uint64 {
	if c == nil || c.unconfirmed.Load() == 0 && !c.broken.Load() {
		return 0
	}
	return c.epoch
}

// Detour notes that a request will be submitted later, so that those behind it in its chain must go the same way.
func (r *Request) Detour() {
	if r.Chain != nil {
		r.Chain.detour = r
	}
}

// Detoured reports whether a request submitted now could overtake one of the chain, which may be nil.
func (c *Chain) Detoured() bool {
	if c == nil || c.detour == nil {
		return false
	}
	select {
	case <-c.detour.done:
		return false
	default:
		return true
	}
}

// TailMismatch refuses a transaction whose RequireTail did not hold.
type TailMismatch struct{ Next uint64 }

func (e *TailMismatch) Error() string { return fmt.Sprintf("the next sequence number is %d", e.Next) }

// Cargo is data that travels in the commit of its request.
type Cargo interface {
	// Pack is called on one cargo of each commit, before any rule runs, with the commit's requests.
	// It returns the operation that stores the cargo of them all, and the requests less those that are now carried.
	Pack(namespace string, batch []*Request) (index.Op, []*Request)
}

type rider struct {
	request *Request
	ahead   uint64
}

// Commit is one call to the index, as all the requests in it saw it.
type Commit struct {
	Began, Ended time.Time
	Transactions int
	Failed       bool
}

// Commits are those in which a request was tried.
type Commits struct {
	Count       int
	First, Last *Commit
	// Journal is nil if the answer did not wait for that.
	Journal *Wait
}

// Wait is one for the journal, which begins when the last commit ends.
type Wait struct {
	Ended  time.Time
	Failed bool
}

func (c *Commits) add(commit *Commit) {
	c.Count, c.First, c.Last = c.Count+1, cmp.Or(c.First, commit), commit
}

// Request is a rule on its way to the index.
type Request struct {
	Rule     Rule
	Chain    *Chain // optional
	Deadline time.Time
	Cargo    Cargo // optional
	// Express is set if the request is about an express stream alone.
	Express bool

	// found is what its last conflict showed. The cache may drop that before the rule runs again.
	found    []keyed
	riders   []rider
	doom     error
	done     chan struct{}
	commits  Commits
	named    bool
	position index.Position
	err      error
}

// NewRequest returns a request that is due within the store's timeout.
func (s *Store) NewRequest(rule Rule, chain *Chain) *Request {
	return &Request{Rule: rule, Chain: chain, Deadline: time.Now().Add(s.timeout), done: make(chan struct{})}
}

// Submit queues requests for the namespace's next commit.
func (s *Store) Submit(namespace string, requests ...*Request) { s.commits.add(namespace, requests...) }

// Update runs a rule and waits for its result.
func (s *Store) Update(namespace string, rule Rule) error {
	r := s.NewRequest(rule, nil)
	s.Submit(namespace, r)
	_, err := r.Wait()
	return err
}

// Wait returns the position of the rule's last append or probe. It cannot be cancelled, because
// the rule may run until it returns; the store's timeout bounds it.
func (r *Request) Wait() (index.Position, error) {
	<-r.done
	return r.position, r.err
}

// Done is closed when Wait would return at once.
func (r *Request) Done() <-chan struct{} { return r.done }

// Commits may be called once the request is done.
func (r *Request) Commits() Commits { return r.commits }

// Named reports whether the index names a segment for a request that is done. After a commit that
// was not answered it may do so, and that is not sure.
func (r *Request) Named() (named, sure bool) { return r.named, !r.named || r.err == nil }

// Carry makes another request share this one's fate, in place of having its own rule run.
// Its position is that many records further on.
func (r *Request) Carry(other *Request, ahead uint64) {
	r.riders = append(r.riders, rider{other, ahead})
}

// Doom makes a request that has not been submitted fail when its turn comes. Failing it at once
// would break its chain for the requests ahead of it too.
func (r *Request) Doom(err error) { r.doom = err }

// hopeless says why the request should not be tried, if so.
func (r *Request) hopeless(now time.Time) error {
	switch {
	case r.doom != nil:
		return r.doom
	case r.Chain != nil && r.Chain.broken.Load():
		return fault.Wrap(fault.Unavailable, ErrChainBroken, "the request was not attempted")
	case now.After(r.Deadline):
		return fault.New(fault.Unavailable, "storage is too slow or unavailable; nothing was written")
	}
	return nil
}

func (r *Request) fail(err error) { r.finish(index.Position{}, err) }

func (r *Request) finish(p index.Position, err error) {
	if err != nil && r.Chain != nil {
		r.Chain.broken.Store(true)
	}
	r.position, r.err = p, err
	for _, rider := range r.riders {
		rider.request.commits = r.commits
		rider.request.finish(index.Position{First: p.First + rider.ahead, Lamport: p.Lamport + rider.ahead, Floor: p.Floor}, err)
	}
	close(r.done)
}
