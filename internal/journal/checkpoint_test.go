package journal

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/millrace-streams/millrace/index"
)

func TestACheckpointReplacesTheJournal(t *testing.T) {
	s := newSite(t)
	f := s.open(AckJournal)
	f.add(numbered(0, 3)...)
	require.NoError(t, f.fold(false))
	require.Empty(t, s.names(checkpointDir(ns)), "not due yet")
	f.add(numbered(3, 40)...)
	require.NoError(t, f.fold(false))
	require.Empty(t, s.names(entryDir(ns)))

	s.wipe()
	f.add("40")
	require.NoError(t, f.fold(true))
	require.Len(t, s.names(checkpointDir(ns)), 2, "one manifest and its part")
	s.wipe()
	require.Equal(t, numbered(0, 41), f.labels())
}

func TestDroppedExtentsLeaveRedisAndTheCheckpoint(t *testing.T) {
	s := newSite(t)
	f := s.open(AckJournal)
	const extents = 2 * minShrunkEntries
	do := func(ops ...index.Op) {
		_, err := f.Commit(t.Context(), ns, []index.Txn{{Ops: ops}})
		require.NoError(t, err)
	}
	do(slices.Repeat([]index.Op{index.Append(1, index.Run{Count: 1})}, extents)...)
	require.NoError(t, f.fold(true))
	large := s.names(checkpointDir(ns))
	do(index.DropExtents(1, 0, extents-1))
	require.Less(t, s.redis.Client().MemoryUsage(t.Context(), "millrace:{"+ns+"}:extents", 0).Val(), int64(4<<10))
	require.NoError(t, f.fold(false))
	require.NotContains(t, s.names(checkpointDir(ns)), large[0])
}

// A dump takes many pages, between which keys and extents come, change and go.
func TestACheckpointUnderWritesRecoversTheSameState(t *testing.T) {
	s := newSite(t)
	f, random := s.open(AckJournal), rand.New(rand.NewPCG(1, 2))
	churn := func(ops int) error {
		var txn index.Txn
		for range ops {
			key, seq := fmt.Sprint("K", random.IntN(4000)), random.Uint64N(4000)
			switch random.IntN(8) {
			case 0:
				txn.Ops = append(txn.Ops, index.Delete(key))
			case 1:
				txn.Ops = append(txn.Ops, index.DropExtents(1, seq, seq+1))
			default:
				txn.Ops = append(txn.Ops, index.Put(key, bytes.Repeat([]byte{byte(seq)}, 1000)), index.Append(1, index.Run{Count: 1, Locator: []byte(key)}))
			}
		}
		_, err := f.Commit(t.Context(), ns, []index.Txn{txn})
		return err
	}
	require.NoError(t, churn(6000))
	var folding errgroup.Group
	folded := make(chan struct{})
	folding.Go(func() error {
		defer close(folded)
		return f.fold(true)
	})
	for done := false; !done; {
		require.NoError(t, churn(40))
		select {
		case <-folded:
			done = true
		default:
		}
	}
	require.NoError(t, folding.Wait())
	require.Greater(t, len(s.names(checkpointDir(ns))), 2, "several parts")

	state := func() index.Snapshot {
		listing, err := f.read()
		require.NoError(t, err)
		q := everything
		q.Keys = listing.Scans[0]
		snapshot, err := f.Read(t.Context(), ns, q)
		require.NoError(t, err)
		snapshot.History, snapshot.Commit, snapshot.Waits = 0, 0, index.Waits{}
		return snapshot
	}
	want := state()
	s.wipe()
	require.Equal(t, want, state())
}

func TestEntriesThatASalvageNeedsOutliveTheirCheckpoint(t *testing.T) {
	s := newSite(t)
	f := s.open(AckIndex)
	f.add("1")
	require.NoError(t, f.fold(true))
	s.wipe()
	require.Len(t, f.losses(), 1)
	require.NoError(t, f.fold(true))
	var locators []string
	for change, err := range f.Journaled(t.Context(), ns, time.Time{}) {
		require.NoError(t, err)
		for _, w := range change.Writes {
			if e, err := w.Extent(); w.Kind == index.WriteAddExtent && err == nil {
				locators = append(locators, string(e.Locator))
			}
		}
	}
	require.Equal(t, []string{"1"}, locators)
}

// Such a Redis believes itself journaled, and would have upkeep delete what it has forgotten.
func TestAFoldFindsARedisThatWentBackUnnoticed(t *testing.T) {
	s := newSite(t, "--enable-debug-command", "local")
	unaware, writer := s.open(AckJournal), s.open(AckJournal)
	unaware.add("1")
	require.NoError(t, s.redis.Client().Save(t.Context()).Err())
	writer.add("2")
	require.NoError(t, writer.Close())
	require.NoError(t, s.redis.Client().Do(t.Context(), "DEBUG", "RELOAD", "NOSAVE").Err())
	require.ErrorIs(t, unaware.fold(true), index.ErrStale)
	require.Equal(t, []string{"1", "2"}, unaware.labels())
}

func TestACheckpointDoesNotCarryDamageIntoTheBucket(t *testing.T) {
	s := newSite(t)
	f := s.open(AckJournal)
	f.add("1", "2")
	require.NoError(t, s.redis.Client().HSet(t.Context(), "millrace:{"+ns+"}:values", "K1", "wrong").Err())
	require.ErrorIs(t, f.fold(true), index.ErrDamaged)
	require.Len(t, s.names(entryDir(ns)), 2)
	snapshot, err := f.Read(t.Context(), ns, index.Query{Keys: []string{"K1"}})
	require.NoError(t, err)
	require.Equal(t, "1", string(snapshot.Values[0]))
}

func TestAReadWaitsOnlyForCommitsThatAreNotExpress(t *testing.T) {
	s := newSite(t)
	f := s.open(AckAuto)
	f.add("standard")
	f.onPut("/journal/", refuse)
	f.express = true
	f.add("express")
	require.Equal(t, []string{"standard", "express"}, f.labels())
	f.express = false
	_, err := f.try("unjournaled")
	require.ErrorIs(t, err, errInjected)
	_, err = f.read()
	require.ErrorIs(t, err, errInjected)
}

func TestAHistoryCountsThoughOneCopyOfItsStartIsLost(t *testing.T) {
	s := newSite(t)
	f := s.open(AckJournal)
	f.add("1")
	s.wipe()
	f.add("2")
	require.NoError(t, f.Close())
	require.NoError(t, s.store.Delete(t.Context(), historyName(ns, 2, kindStart)))
	s.wipe()
	require.Equal(t, []string{"1", "2"}, s.open(AckJournal).labels())
}

func TestAPrunedJournalWithoutItsManifestIsNotTakenForAnEmptyOne(t *testing.T) {
	s := newSite(t)
	f := s.open(AckJournal)
	f.add("1")
	require.NoError(t, f.fold(true))
	require.NoError(t, s.store.Delete(t.Context(), s.names(checkpointDir(ns))[0]))
	s.wipe()
	_, err := s.open(AckJournal).read()
	require.ErrorContains(t, err, checkpointDir(ns))
}
