package journal

import (
	"context"
	"errors"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/segment"
)

// ErrUnguarded marks a Redis and a store that together could lose an acknowledged append unnoticed.
var ErrUnguarded = errors.New("this Redis does not let a script read its replication id with INFO, and the store has no conditional writes, " +
	"so a failover that lost data could go unnoticed; use a Redis or a store that has one of the two")

// probe finds out what Redis and the store can do.
func (j *Journal) probe(ctx context.Context) (err error) {
	ctx, cancel := context.WithTimeout(ctx, j.Timeout)
	defer cancel()
	j.measureRoom(ctx)
	if j.conditional, err = segment.HasConditionalWrites(ctx, j.store); err != nil || j.conditional {
		return err
	}
	s, err := j.redis.Standing(ctx, state.SystemNamespace)
	if err != nil {
		return err
	}
	j.Logger.Info("the store has no conditional writes, so each answer also waits for a GET")
	return j.checkGuarded(s)
}

func (j *Journal) checkGuarded(s index.Standing) error {
	if !j.conditional && !s.Identified() {
		return ErrUnguarded
	}
	return nil
}
