package state

import (
	"context"
	"time"

	"github.com/millrace-streams/millrace/index"
)

// answer is what the index has made of a request. A refusal tells of what is stored, so it waits for the journal too.
type answer struct {
	request *Request
	// names is set if the transaction would name a segment.
	names, applied bool
	position       index.Position
	err            error
}

func (a answer) deliver() {
	a.request.named = a.names && a.applied
	a.request.finish(a.position, a.err)
}

// give delivers an answer at once, or keeps it for answerAfter.
func (r *round) give(a answer, result *index.Result) {
	point := result.Waits.For(a.request.Express)
	if point == (index.Point{}) {
		a.deliver()
		return
	}
	if chain := a.request.Chain; chain != nil {
		chain.epoch = result.Epoch
		if chain.unconfirmed.Add(1); a.err != nil {
			chain.broken.Store(true)
		}
	}
	if r.answers == nil {
		r.answers = map[index.Point][]answer{}
	}
	r.answers[point] = append(r.answers[point], a)
}

func (s *Store) answerAfter(namespace string, point index.Point, answers []answer) {
	ctx, cancel := context.WithTimeout(context.Background(), s.timeout)
	defer cancel()
	err := s.index.Await(ctx, namespace, point)
	waited := &Wait{Ended: time.Now(), Failed: err != nil}
	for _, a := range answers {
		if a.request.commits.Journal = waited; err == nil {
			a.deliver()
		} else {
			a.request.named = a.names
			a.request.fail(unjournaled(err))
		}
		if a.request.Chain != nil {
			a.request.Chain.unconfirmed.Add(-1)
		}
	}
}
