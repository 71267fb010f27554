package e2e

import (
	"context"
	"fmt"
	"net/http"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/millrace-streams/millrace/test/testenv"
)

const drainedEvents = 100_000

// tally is what all members have processed, in the order they did.
type tally struct {
	mu       sync.Mutex
	counts   [drainedEvents]int
	distinct int
	last     map[string]int
}

func (y *tally) process(b groupBatch) (done bool, err error) {
	y.mu.Lock()
	defer y.mu.Unlock()
	for _, e := range b.Events {
		if last, ok := y.last[e.Key]; ok && e.Seq <= last {
			return false, fmt.Errorf("event %d of key %s came after %d", e.Seq, e.Key, last)
		}
		if y.last[e.Key], y.counts[e.Seq] = e.Seq, y.counts[e.Seq]+1; y.counts[e.Seq] == 1 {
			y.distinct++
		}
	}
	return y.distinct == drainedEvents, nil
}

// drainGroup runs three members until all is processed, and returns how many events each did. The last dies
// on receiving its batch number diesAt, which is returned too.
func drainGroup(t *testing.T, s groupStream, diesAt int) (shares [3]int, abandoned groupBatch) {
	y := &tally{last: map[string]int{}}
	ctx, finish := context.WithTimeout(t.Context(), 2*testenv.Patience)
	defer finish()
	members, ctx := errgroup.WithContext(ctx)
	for i := range shares {
		m := s.member(fmt.Sprint("m", i), i)
		members.Go(func() error {
			for ack, batches := "&cursor=none", 0; ; {
				b, err := m.tryPoll(ctx, "&limit=1000&wait_timeout_ms=30000"+ack)
				if ctx.Err() != nil {
					return nil //nolint:nilerr // the poll was cut short because the drain is over
				} else if err != nil {
					return err
				}
				if batches++; i == len(shares)-1 && batches == diesAt {
					abandoned = b
					return nil
				}
				shares[i], ack = shares[i]+len(b.Events), b.ack()
				if done, err := y.process(b); done || err != nil {
					finish()
					return err
				}
			}
		})
	}
	require.NoError(t, members.Wait())
	for seq, count := range y.counts {
		if count != 1 {
			t.Fatalf("event %d was processed %d times", seq, count)
		}
	}
	return shares, abandoned
}

func TestThreeMembersDrainAStream(t *testing.T) {
	t.Parallel()
	testenv.OnBothDeployments(t, func(t *testing.T, d testenv.Deployment) {
		s := newGroupStream(t, d, 12)
		for range drainedEvents / 1000 {
			s.publish(1000, 500)
		}
		shares, _ := drainGroup(t, s, 0)
		for _, share := range shares {
			require.Greater(t, share, drainedEvents/10, "a member was starved: %v", shares)
		}

		// The dead member's last batch is not in the tally, so that batch alone is sent twice.
		s.do(http.MethodPost, "/groups/g/reset", `{"to":"earliest"}`).Require(t, http.StatusOK)
		shares, abandoned := drainGroup(t, s, 5)
		require.Len(t, abandoned.Events, 1000)
		require.Equal(t, 4000, shares[2])
	}, "--group-lease", "5s")
}
