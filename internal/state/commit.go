package state

import (
	"context"
	"fmt"
	"runtime/debug"
	"slices"
	"time"

	"github.com/millrace-streams/millrace/index"
)

// maxCommitRequests bounds how long one script holds Redis.
const maxCommitRequests = 1024

// round is one commit in the making.
type round struct {
	store     *Store
	namespace string
	// expected is what the transactions so far would write, so that each rule builds on the last.
	expected map[string]*Value
	chains   map[*Chain]int // the place of each chain's last transaction, or stalledChain
	attempts []attempt
	txns     []index.Txn
	deadline time.Time
	// answers are the outcomes that wait for the journal, by what they wait for.
	answers map[index.Point][]answer
}

// stalledChain marks a chain with a request that looks set to fail. Those behind it wait for
// the next commit, by when that has been confirmed or overturned.
const stalledChain = -1

type attempt struct {
	request *Request
	tx      Tx
	refusal error
	place   int // in the commit, from 1; zero if it waits for the next
}

// commit makes one commit of a batch, and returns the requests that need another.
// It does not wait for the journal, so the next commit can share this one's slot.
func (s *Store) commit(namespace string, batch []*Request) (again []*Request) {
	r := &round{
		store: s, namespace: namespace, expected: map[string]*Value{}, chains: map[*Chain]int{},
		attempts: make([]attempt, 0, len(batch)), txns: make([]index.Txn, 0, len(batch)),
	}
	// Cargo is packed anew for each commit, so that nothing names it after the commit that stored it.
	if i := slices.IndexFunc(batch, func(r *Request) bool { return r.Cargo != nil }); i >= 0 {
		var store index.Op
		store, batch = batch[i].Cargo.Pack(namespace, batch)
		r.txns = append(r.txns, index.Txn{Ops: []index.Op{store}, Express: true})
	}
	now := time.Now()
	for _, request := range batch {
		r.add(request, now)
	}
	if len(r.attempts) == 0 {
		return nil
	}
	ctx, cancel := context.WithDeadline(context.Background(), r.deadline)
	defer cancel()
	result, err := s.index.Commit(ctx, namespace, r.txns)
	made := &Commit{Began: now, Ended: time.Now(), Transactions: len(r.txns), Failed: err != nil}
	if slices.ContainsFunc(result.Outcomes, func(o index.Outcome) bool { return o.Status == index.TooOld }) {
		s.learnHorizon(ctx, namespace)
	}
	for i := range r.attempts {
		a := &r.attempts[i]
		if a.place != 0 {
			a.request.commits.add(made)
		}
		switch {
		case a.place != 0 && err != nil:
			a.request.named = a.tx.made != 0
			a.request.fail(unavailable(err))
		case a.place == 0 || !r.settle(a, &result):
			again = append(again, a.request)
		}
	}
	for point, answers := range r.answers {
		go s.answerAfter(namespace, point, answers)
	}
	return again
}

func (r *round) guess(key string, found []keyed) *Value {
	v, ok := r.expected[key]
	if ok {
		return v
	}
	if v = r.store.Known(r.namespace, key); v == nil {
		v, _ = find(found, key)
	}
	return v
}

func (r *round) add(request *Request, now time.Time) {
	after, hopeless := r.chains[request.Chain], request.hopeless(now)
	if hopeless != nil && after == 0 {
		request.fail(hopeless)
		return
	}
	r.attempts = append(r.attempts, attempt{request: request, tx: Tx{round: r, found: request.found}})
	a := &r.attempts[len(r.attempts)-1]
	if hopeless != nil || after == stalledChain {
		r.chains[request.Chain] = stalledChain
		return
	}
	if a.refusal = runRule(request.Rule, &a.tx); a.refusal != nil {
		a.tx.refuse()
	}
	for _, w := range a.tx.writes {
		r.expected[w.key] = w.value
	}
	txn := a.tx.build(after, request.Express)
	txn.Epoch, txn.Riders = request.Chain.unconfirmedEpoch(), len(request.riders)
	r.txns = append(r.txns, txn)
	a.place = len(r.txns)
	if request.Chain != nil {
		if r.chains[request.Chain] = a.place; a.refusal != nil {
			r.chains[request.Chain] = stalledChain
		}
	}
	if request.Deadline.After(r.deadline) {
		r.deadline = request.Deadline
	}
}

// runRule keeps a bug in one rule from taking the frontend down, as net/http does for a handler.
func runRule(rule Rule, tx *Tx) (err error) {
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("panic in a rule: %v\n%s", p, debug.Stack())
		}
	}()
	return rule(tx)
}

// settle learns from an outcome and answers the request, unless its rule must run again.
func (r *round) settle(a *attempt, result *index.Result) bool {
	given := answer{request: a.request, names: a.tx.made != 0}
	switch o := result.Outcomes[a.place-1]; o.Status {
	case index.Applied:
		for _, w := range a.tx.writes {
			r.store.Learn(r.namespace, w.key, w.value.Bytes())
		}
		given.applied, given.position, given.err = true, o.Position, a.refusal
	case index.Conflict:
		found := o.Found[:len(a.tx.reads)]
		for i, f := range found {
			a.tx.reads[i].value = r.store.Learn(r.namespace, a.tx.reads[i].key, f.Value)
		}
		if a.request.found = a.tx.reads; slices.ContainsFunc(found, func(f index.Finding) bool { return !f.Held }) {
			return false
		}
		given.err = &TailMismatch{Next: o.Found[len(found)].Log.Next}
	case index.TooOld:
		given.err = ErrSwept
	case index.Full:
		given.err = NoRoom()
	case index.Skipped:
		if epoch := r.txns[a.place-1].Epoch; epoch != 0 && epoch != result.Epoch {
			a.request.Chain.broken.Store(true)
		}
		return false
	}
	r.give(given, result)
	return true
}
