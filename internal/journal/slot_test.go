package journal

import (
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/segment"
	"github.com/millrace-streams/millrace/test/testenv"
)

func onBothStores(t *testing.T, test func(*testing.T, *site), redisArgs ...string) {
	t.Parallel()
	for name, unconditional := range map[string]bool{"conditional": false, "unconditional": true} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, redisArgs...)
			s.unconditional, s.keep = unconditional, MaxKeep
			test(t, s)
		})
	}
}

// newRewindingSite has a Redis that can go back with no change of its identity or its connections.
func newRewindingSite(t *testing.T) *site { return newSite(t, "--enable-debug-command", "local") }

func (s *site) snapshot() (rewind func()) {
	require.NoError(s, s.redis.Client().Save(s.Context()).Err())
	return func() { require.NoError(s, s.redis.Client().Do(s.Context(), "DEBUG", "RELOAD", "NOSAVE").Err()) }
}

// commitOnly does not wait for the journal.
func (f *frontend) commitOnly(label string, epoch uint64) index.Result {
	result, err := f.Journal.Commit(f.t.Context(), ns, []index.Txn{{Epoch: epoch, Ops: record(label)}})
	require.NoError(f.t, err)
	return result
}

// quiet stops the frontend's own checks, so that only what the test does can notice anything.
func (f *frontend) quiet() *frontend {
	f.stop()
	f.work.Wait()
	f.running = f.t.Context()
	return f
}

func TestASlotWaitsForTheFenceOnlyWithoutConditionalWrites(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *site) {
		f := s.open(AckJournal)
		f.add("1")
		f.refusesReads.Store(true)
		if _, err := f.try("2"); s.unconditional {
			require.ErrorIs(t, err, errInjected)
		} else {
			require.NoError(t, err)
		}
	})
}

func TestARedisThatWentBackMeetsTheSlotThatItForgot(t *testing.T) {
	for _, pruned := range []bool{false, true} {
		t.Run(fmt.Sprint("pruned ", pruned), func(t *testing.T) {
			s := newRewindingSite(t)
			unaware, writer := s.open(AckJournal), s.open(AckJournal)
			unaware.add("1")
			unaware.quiet()
			rewind := s.snapshot()
			writer.add("2")
			if pruned {
				require.NoError(t, writer.fold(true))
				require.Empty(t, s.names(entryDir(ns)))
			}
			require.NoError(t, writer.Close())
			rewind()
			_, err := unaware.try("3")
			require.ErrorIs(t, err, index.ErrStale)
			require.Equal(t, []string{"1", "2"}, unaware.labels())
		})
	}
}

func TestACommitIsNotAcknowledgedForAnotherOfItsNumber(t *testing.T) {
	s := newRewindingSite(t)
	first, second := s.open(AckJournal), s.open(AckJournal)
	first.add("1")
	rewind := s.snapshot()
	lost := first.quiet().commitOnly("lost", 0)
	rewind()
	second.add("2")
	require.ErrorIs(t, first.Await(t.Context(), ns, lost.Waits.Standard), index.ErrStale)
	require.Equal(t, index.Skipped, first.commitOnly("behind it", lost.Epoch).Outcomes[0].Status)
	require.Equal(t, []string{"1", "2"}, first.labels())
}

func TestNothingLandsBehindACommitThatARecoveryHasDropped(t *testing.T) {
	s := newSite(t)
	f := s.open(AckJournal)
	f.add("1")
	lost := f.quiet().commitOnly("lost", 0)
	require.NoError(t, s.redis.Client().Del(t.Context(), "millrace:{"+ns+"}:meta").Err())
	require.Equal(t, index.Skipped, f.commitOnly("behind it", lost.Epoch).Outcomes[0].Status)
	require.Equal(t, []string{"1"}, f.labels())
}

// overtake leaves the slot of "2" in flight, and that of "3" in the bucket.
func overtake(s *site, f *frontend) (resume func(), results <-chan error) {
	f.add("1")
	reached, resumed, outcomes := make(chan struct{}), make(chan struct{}), make(chan error, 2)
	f.onPut("-slot-0000000000000002", sync.OnceValue(func() error {
		close(reached)
		<-resumed
		return nil
	}))
	f.pace.mu.Lock()
	f.pace.trip, f.pace.count = 0, 0 // so that it is not taken for a slow frontend, and given no more
	f.pace.mu.Unlock()
	for _, label := range []string{"2", "3"} {
		go func() {
			_, err := f.try(label)
			outcomes <- err
		}()
		testenv.Receive(s, "the second slot", reached)
	}
	testenv.WaitFor(s, "the third slot", func() bool { return len(s.names(entryDir(ns))) == 2 })
	return func() { close(resumed) }, outcomes
}

func TestASlotCountsOnlyWithAllBeforeIt(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *site) {
		resume, results := overtake(s, s.open(AckJournal))
		s.wipe()
		other := s.open(AckJournal)
		require.Equal(t, []string{"1"}, other.labels(), "a slot that was in flight is no damage")
		resume()
		for range 2 {
			require.Error(t, testenv.Receive(t, "an answer", results))
		}
		other.add("4")
		s.wipe()
		require.Equal(t, []string{"1", "4"}, other.labels())
	})
}

func TestASlotThatFollowsAnotherRedisDoesNotCount(t *testing.T) {
	s := newSite(t)
	f := s.open(AckJournal)
	f.add("1", "2")
	stray := index.Change{Commit: 3, Writes: []index.Write{{Kind: index.WritePut, Key: []byte("Kstray"), Value: []byte("x")}}}
	content := encodeSlot(slotHeader{Done: 1, Shipped: 1, After: 12345, Stamp: 1}, [][]byte{stray.Encode()})
	require.NoError(t, f.put(t.Context(), slotName(1, 3, 3).in(ns), content))
	s.wipe()
	require.Equal(t, []string{"1", "2"}, f.labels())
}

func TestALostSlotIsDamageThoughTheNextWasInFlight(t *testing.T) {
	s := newSite(t)
	f := s.open(AckJournal)
	resume, _ := overtake(s, f)
	defer resume()
	require.NoError(t, s.store.Delete(t.Context(), slotName(1, 1, 1).in(ns)))
	s.wipe()
	_, err := s.open(AckJournal).read()
	require.ErrorContains(t, err, "has had commit 1")
}

func TestAnotherFrontendWritesASlotThatIsLate(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *site) {
		resume, results := overtake(s, s.open(AckJournal))
		defer resume()
		other := s.open(AckJournal)
		other.add("4")
		for range 2 {
			require.NoError(t, testenv.Receive(t, "an answer", results))
		}
		s.wipe()
		require.Equal(t, numbered(1, 5), other.labels())
	})
}

func TestSlotsStayForTheKeepOfTheirHistory(t *testing.T) {
	s := newSite(t)
	s.keep = time.Minute
	s.open(AckJournal).add("1")
	s.keep = time.Nanosecond
	hasty := s.open(AckJournal)
	for range 2 { // in the same history, and in one of its own
		for _, force := range []bool{true, false} {
			again, err := hasty.Fold(t.Context(), ns, force)
			require.NoError(t, err)
			require.Positive(t, again)
		}
		require.Contains(t, s.names(entryDir(ns)), slotName(1, 1, 1).in(ns))
		s.wipe()
		hasty.add("2")
	}
}

// withOldPrimary leaves a frontend that has written "1" on a primary whose replica has since been promoted.
func withOldPrimary(s *site) (old *frontend, promotedURL string) {
	replica := s.redis.AddReplica()
	old = s.open(AckJournal)
	old.add("1")
	testenv.WaitFor(s, "the replica", func() bool {
		return replica.Client().HGet(s.Context(), "millrace:{"+ns+"}:meta", "shipped").Val() == "1"
	})
	require.NoError(s, replica.Client().Do(s.Context(), "REPLICAOF", "NO", "ONE").Err())
	return old.quiet(), replica.URL
}

func TestAnOldPrimaryMeetsTheSealOrTheFence(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *site) {
		old, promoted := withOldPrimary(s)
		s.openAt(promoted, AckJournal).add("2")
		_, err := old.try("3")
		require.ErrorIs(t, err, index.ErrStale)
	})
}

func TestASlotOnTopOfASealDoesNotCount(t *testing.T) {
	s := newSite(t)
	s.keep = MaxKeep
	old, promoted := withOldPrimary(s)
	s.openAt(promoted, AckJournal).add("2")
	result := old.commitOnly("3", 0)
	// This is what a frontend with no conditional writes would put there.
	p, err := old.redis.TakeTurn(t.Context(), ns, old.namespace(ns).known, index.Turn{Wanted: result.Commit})
	require.NoError(t, err)
	content := encodeSlot(slotHeader{p.Slot.Done, p.Slot.Shipped, p.Slot.After, p.Slot.Stamp}, p.Slot.Changes)
	require.NoError(t, old.put(t.Context(), slotName(1, 2, 2).in(ns), content))
	require.ErrorIs(t, old.Await(t.Context(), ns, result.Waits.Standard), index.ErrStale)
}

func TestAFrontendWithoutConditionalWritesOutwaitsThoseWithThem(t *testing.T) {
	s := newSite(t)
	s.keep = 4 * time.Second
	old, promoted := withOldPrimary(s)
	s.unconditional = true
	f := s.openAt(promoted, AckJournal)
	testenv.Receive(t, "a fresh look", old.namespace(ns).lookFor(1, time.Now(), 0).done)
	f.add("2")
	_, err := old.try("3")
	require.ErrorIs(t, err, index.ErrStale)
}

func TestAListingThatPassesOverASlotFindsNoDamage(t *testing.T) {
	s := newSite(t)
	f := s.open(AckJournal)
	f.add("1", "2", "3", "4")
	entries, err := list(t.Context(), f.Journal, entryDir(ns), parseEntryName)
	require.NoError(t, err)
	c, err := f.namespace(ns).follow(t.Context(), slices.Delete(entries, 1, 2), 1, index.SlotEnd{}, index.SlotEnd{}, endless)
	require.NoError(t, err)
	require.Len(t, c.entries, 4)
	_, err = s.store.Get(t.Context(), c.entries[1].Name, 0, segment.Whole)
	require.NoError(t, err)
}
