package cache

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/test/testenv"
)

// rig runs Tails over a pretend index. A tail's value is the commit number at its last refresh.
type rig struct {
	*Tails[uint64]
	notices          chan index.Notice
	commit           atomic.Uint64
	polls, refreshes atomic.Int64
	down             atomic.Bool
}

func newRig(t *testing.T) *rig {
	r := &rig{Tails: NewTails[uint64](), notices: make(chan index.Notice)}
	go r.Run(t.Context(), r.notices, func(context.Context, string) (uint64, error) {
		if r.polls.Add(1); r.down.Load() {
			return 0, errors.New("index is down")
		}
		return r.commit.Load(), nil
	})
	return r
}

func (r *rig) refresh(uint64) (Update[uint64], error) {
	r.refreshes.Add(1)
	return Update[uint64]{Value: r.commit.Load()}, nil
}

func (r *rig) follow(namespace string, log uint64) *Tail[uint64] {
	tail, _ := r.Join(namespace, log, r.refresh)
	synctest.Wait()
	return tail
}

func (r *rig) announce(commit uint64, logs ...uint64) {
	r.commit.Store(commit)
	r.notices <- index.Notice{Namespace: "ns", Commit: commit, Logs: logs}
}

// values lets all goroutines settle first. It does not move the clock.
func values(tails ...*Tail[uint64]) (latest []uint64) {
	synctest.Wait()
	for _, tail := range tails {
		value, _ := tail.Latest()
		latest = append(latest, value)
	}
	return latest
}

// pass moves the bubble's clock.
func pass(intervals int) {
	time.Sleep(time.Duration(intervals) * recheckInterval)
	synctest.Wait()
}

func TestANoticeWakesOnlyItsLogs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		named, other, all, elsewhere := r.follow("ns", 1), r.follow("ns", 2), r.follow("ns", AnyLog), r.follow("elsewhere", 1)
		r.announce(1, 1, 99)
		require.Equal(t, []uint64{1, 0, 1, 0}, values(named, other, all, elsewhere))
	})
}

func TestAGapInNoticesWakesTheNamespace(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		other, elsewhere := r.follow("ns", 2), r.follow("elsewhere", 2)
		r.announce(1, 1)
		r.announce(3, 1)
		require.Equal(t, []uint64{3, 0}, values(other, elsewhere))
	})
}

func TestAReconnectWakesEveryTail(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		a, b := r.follow("ns", 1), r.follow("elsewhere", 2)
		r.commit.Store(5)
		r.notices <- index.Notice{}
		require.Equal(t, []uint64{5, 5}, values(a, b))
	})
}

func TestTheRecheckFindsALostNoticeEvenAfterAnOutage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		tail := r.follow("ns", 1)
		r.commit.Store(1)
		pass(2)
		require.Equal(t, []uint64{1}, values(tail))

		r.down.Store(true)
		r.commit.Store(2)
		pass(5)
		require.Equal(t, []uint64{1}, values(tail))
		r.down.Store(false)
		pass(2)
		require.Equal(t, []uint64{2}, values(tail))
	})
}

func TestTheRecheckFollowsAnIndexThatWentBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		tail := r.follow("ns", 1)
		r.announce(10, 1)
		require.Equal(t, []uint64{10}, values(tail))
		for _, commit := range []uint64{4, 5} {
			r.commit.Store(commit)
			pass(2)
			require.Equal(t, []uint64{commit}, values(tail))
		}
	})
}

func TestIdleFollowersCostOnePollForTheirNamespace(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		for follower := range uint64(100) {
			r.follow("ns", 1+follower%2)
		}
		pass(10)
		require.EqualValues(t, 2, r.refreshes.Load())
		require.EqualValues(t, 10, r.polls.Load())
	})
}

func TestNoticesDuringARefreshCauseExactlyOneMore(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, release := newRig(t), make(chan struct{})
		tail, _ := r.Join("ns", 1, func(previous uint64) (Update[uint64], error) {
			defer func() { <-release }()
			return r.refresh(previous)
		})
		synctest.Wait()
		for commit := range uint64(5) {
			r.announce(commit+1, 1)
		}
		synctest.Wait()
		close(release)
		require.Equal(t, []uint64{5}, values(tail))
		require.EqualValues(t, 2, r.refreshes.Load())
	})
}

func TestEachUpdateIsShownWhenItsOwnWaitEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, journaled := newRig(t), map[uint64]chan error{}
		for commit := range uint64(5) {
			journaled[commit] = make(chan error)
		}
		tail, leave := r.Join("ns", 1, func(uint64) (Update[uint64], error) {
			commit := r.commit.Load()
			return Update[uint64]{Value: commit, Wait: func() error { return <-journaled[commit] }}, nil
		})
		defer leave()
		for commit := range uint64(4) {
			synctest.Wait()
			r.announce(commit+1, 1)
		}
		for _, step := range []struct {
			commit, shown uint64
			err           error
		}{{0, 0, nil}, {1, 1, nil}, {3, 3, nil}, {2, 3, nil}, {4, 3, errors.New("lost")}, {4, 4, nil}} {
			select {
			case journaled[step.commit] <- step.err:
			case <-time.After(time.Minute):
				t.Fatalf("nothing waits for commit %d", step.commit)
			}
			require.Equal(t, []uint64{step.shown}, values(tail))
		}
	})
}

func TestATailRefreshesOnRequestUntilItsLastFollowerLeaves(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		count := func(previous uint64) (Update[uint64], error) {
			return Update[uint64]{Value: previous + 1, Again: recheckInterval}, nil
		}
		tail, leaveFirst := r.Join("ns", 1, count)
		same, leaveLast := r.Join("ns", 1, count)
		require.Same(t, tail, same)

		leaveFirst()
		pass(2)
		require.Equal(t, []uint64{3}, values(tail))

		leaveLast()
		polls := r.polls.Load()
		r.announce(7, 1)
		pass(5)
		require.Equal(t, []uint64{3}, values(tail))
		require.Equal(t, polls, r.polls.Load())
		require.Equal(t, []uint64{7}, values(r.follow("ns", 1)), "a new follower starts afresh")
	})
}

// Each commit waits for all followers, who join anew each time, so no later notice hides a lost wake-up.
func TestNoWakeUpIsLostWhileFollowersComeAndGo(t *testing.T) {
	r := newRig(t)
	r.down.Store(true) // nor does the re-check
	for commit := uint64(1); commit <= 300; commit++ {
		var followers sync.WaitGroup
		var woken atomic.Int64
		for range 4 {
			followers.Go(func() {
				tail, leave := r.Join("ns", 1, r.refresh)
				defer leave()
				for value, changed := tail.Latest(); value < commit; value, changed = tail.Latest() {
					select {
					case <-changed:
					case <-time.After(testenv.Patience):
						return
					}
				}
				woken.Add(1)
			})
		}
		r.announce(commit, 1)
		followers.Wait()
		require.EqualValues(t, 4, woken.Load())
	}
}
