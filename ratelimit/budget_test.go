package ratelimit

import (
	"context"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

// withBudget runs a test on a fake clock, with a budget of 10 requests and 100 bytes.
func withBudget(t *testing.T, test func(t *testing.T, b *Budget)) {
	synctest.Test(t, func(t *testing.T) {
		b := NewBudget(10, 100)
		go b.Run(t.Context())
		test(t, b)
	})
}

func holding(t *testing.T, b *Budget, p Priority, bytes int) *Hold {
	t.Helper()
	h, err := b.Admit(p)
	require.NoError(t, err)
	require.NoError(t, h.Grow(t.Context(), bytes))
	return h
}

// startGrow returns once the call has ended or is waiting.
func startGrow(ctx context.Context, h *Hold, bytes int) <-chan error {
	result := make(chan error, 1)
	go func() { result <- h.Grow(ctx, bytes) }()
	synctest.Wait()
	return result
}

// stall plays a client that blocks until it is cut off, which ends its request.
func stall(h *Hold) *atomic.Bool {
	cut := new(atomic.Bool)
	h.Stall(func() {
		cut.Store(true)
		go h.Release()
	})
	return cut
}

func advance(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func TestEachPriorityHasItsShareOfRequests(t *testing.T) {
	b := NewBudget(10, 100)
	var last *Hold
	for p, room := range []int{Low: 5, Normal: 4, High: 1} {
		for range room {
			last = holding(t, b, Priority(p), 0)
		}
		_, err := b.Admit(Priority(p))
		require.ErrorIs(t, err, ErrOverloaded)
	}
	last.Sibling().Release()
	_, err := b.Admit(High)
	require.ErrorIs(t, err, ErrOverloaded, "a sibling is not a request")
	last.Release()
	holding(t, b, High, 0)
}

func TestLowPriorityNeverWaits(t *testing.T) {
	withBudget(t, func(t *testing.T, b *Budget) {
		holding(t, b, Low, 50)
		result := startGrow(t.Context(), holding(t, b, Low, 0), 1)
		require.Len(t, result, 1)
		require.ErrorIs(t, <-result, ErrOverloaded)
	})
}

func TestFreedMemoryGoesToTheHighestPriorityThenTheOldest(t *testing.T) {
	withBudget(t, func(t *testing.T, b *Budget) {
		older, newer, urgent := holding(t, b, Normal, 0), holding(t, b, Normal, 0), holding(t, b, High, 0)
		holder := holding(t, b, High, 100)
		second, third, first := startGrow(t.Context(), older, 60), startGrow(t.Context(), newer, 60), startGrow(t.Context(), urgent, 60)

		holder.Free()
		require.NoError(t, <-first)
		synctest.Wait()
		require.Empty(t, second)
		urgent.Release()
		require.NoError(t, <-second)
		synctest.Wait()
		require.Empty(t, third)
		older.Release()
		require.NoError(t, <-third)
	})
}

func TestWaiterGivesUpAndLeavesNothingReserved(t *testing.T) {
	withBudget(t, func(t *testing.T, b *Budget) {
		holder, h := holding(t, b, Normal, 90), holding(t, b, Normal, 0)
		require.ErrorIs(t, h.Grow(t.Context(), 1), ErrOverloaded)
		ctx, cancel := context.WithCancel(t.Context())
		result := startGrow(ctx, h, 1)
		cancel()
		require.ErrorIs(t, <-result, context.Canceled)
		holder.Release()
		holding(t, b, High, 100)
	})
}

func TestSmallWaiterGoesOnAfterALargeOneGivesUp(t *testing.T) {
	withBudget(t, func(t *testing.T, b *Budget) {
		holding(t, b, Normal, 50)
		brief := holding(t, b, Normal, 40)
		ctx, cancel := context.WithCancel(t.Context())
		large := startGrow(ctx, holding(t, b, Normal, 0), 80)
		small := startGrow(t.Context(), holding(t, b, Normal, 0), 10)
		brief.Release()
		cancel()
		require.Error(t, <-large)
		require.NoError(t, <-small)
	})
}

func TestRequestThatCanNeverFitIsRefusedAtOnceAndCutsOffNobody(t *testing.T) {
	withBudget(t, func(t *testing.T, b *Budget) {
		cut := stall(holding(t, b, Normal, 10))
		require.ErrorIs(t, holding(t, b, Normal, 40).Grow(t.Context(), 51), ErrOverloaded)
		require.False(t, cut.Load())
	})
}

func TestWaiterCutsOffOnlyAsManyStalledClientsAsItNeeds(t *testing.T) {
	withBudget(t, func(t *testing.T, b *Budget) {
		empty := stall(holding(t, b, Normal, 0))
		oldest, newer := stall(holding(t, b, Normal, 45)), stall(holding(t, b, Normal, 45))
		holding(t, b, Normal, 40)
		advance(2 * crowdedStall)
		require.True(t, oldest.Load())
		require.False(t, newer.Load())
		require.False(t, empty.Load(), "cutting it off would free nothing")
	})
}

func TestWithoutCrowdingAClientMayStallUntilMaxStall(t *testing.T) {
	withBudget(t, func(t *testing.T, b *Budget) {
		resumed := holding(t, b, Normal, 10)
		resumedCut, cut := stall(resumed), stall(holding(t, b, Normal, 0))
		advance(MaxStall - sweepInterval)
		require.False(t, cut.Load())
		resumed.Resume()
		advance(2 * sweepInterval)
		require.True(t, cut.Load())
		require.False(t, resumedCut.Load())
	})
}

func TestBudgetGrantsExactlyWhatFits(t *testing.T) {
	impatient, cancel := context.WithCancel(t.Context())
	cancel()
	rapid.Check(t, func(t *rapid.T) {
		b, total := NewBudget(10, 100), int64(0)
		var (
			holds [3]*Hold
			held  [3]int64
		)
		t.Repeat(map[string]func(*rapid.T){"act": func(t *rapid.T) {
			p := Priority(rapid.IntRange(0, 2).Draw(t, "priority"))
			switch n := rapid.Int64Range(-10, 60).Draw(t, "bytes"); {
			case holds[p] == nil:
				var err error
				holds[p], err = b.Admit(p)
				require.NoError(t, err)
			case n < 0:
				holds[p].Release()
				total, held[p], holds[p] = total-held[p], 0, nil
			case total+n <= percentOpenTo[p]:
				require.NoError(t, holds[p].Grow(impatient, int(n)))
				total, held[p] = total+n, held[p]+n
			default:
				require.Error(t, holds[p].Grow(impatient, int(n)))
			}
		}})
	})
}
