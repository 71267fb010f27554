package cache

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/segment"
)

// watchedStore counts reads, and holds them until its gate is closed, if it has one.
type watchedStore struct {
	segment.Store
	gets atomic.Int64
	gate chan struct{}
}

func (s *watchedStore) Get(ctx context.Context, name string, at int64, size int) ([]byte, error) {
	s.gets.Add(1)
	if s.gate != nil {
		select {
		case <-s.gate:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	return s.Store.Get(ctx, name, at, size)
}

func newBlocks(t *testing.T) (*Blocks, *watchedStore) {
	dir, err := segment.OpenDir(t.TempDir())
	require.NoError(t, err)
	store := &watchedStore{Store: dir}
	return NewBlocks(store, 8<<20, time.Minute), store
}

// twoBlocks returns a segment whose second block holds the one record "second", and that block's place.
func twoBlocks() (*segment.Segment, Place) {
	b := segment.NewBuilder(segment.NewID(time.Now()), nil)
	b.KeepBlocks(2, segment.BlockSize)
	for _, body := range [][]byte{make([]byte, segment.BlockSize), []byte("second")} {
		b.StartRun(len(body))
		b.Add(&segment.Record{Body: body})
	}
	s := b.Finish()
	return s, Place{Namespace: "ns", Segment: s.ID, HeadSize: s.Directory.HeadSize, Block: s.Runs[1].First}
}

func requireReadable(t *testing.T, blocks *Blocks, p Place) {
	t.Helper()
	block, err := blocks.Block(t.Context(), p)
	require.NoError(t, err)
	require.Equal(t, "second", string(block.Record(0).Body))
	directory, err := blocks.Directory(t.Context(), p)
	require.NoError(t, err)
	require.Equal(t, p.Block, directory.Entries[1].BlockRef)
	require.True(t, blocks.HasDirectory(p.Segment))
}

func TestEachPartIsFetchedOnce(t *testing.T) {
	blocks, store := newBlocks(t)
	s, p := twoBlocks()
	require.NoError(t, store.Put(t.Context(), p.Object(), s.Bytes))
	require.False(t, blocks.HasDirectory(s.ID))

	blocks.PrefetchBlocks(p)
	blocks.PrefetchDirectory(p, 0)
	requireReadable(t, blocks, p)
	requireReadable(t, blocks, p)
	require.EqualValues(t, 2, store.gets.Load())
}

func TestAKeptSegmentNeedsNoFetch(t *testing.T) {
	blocks, store := newBlocks(t)
	s, p := twoBlocks()
	blocks.Keep(s)
	requireReadable(t, blocks, p)
	require.Zero(t, store.gets.Load())
}

func TestAMissingOrDamagedObjectIsReadOnceRepaired(t *testing.T) {
	blocks, store := newBlocks(t)
	s, p := twoBlocks()
	_, err := blocks.Block(t.Context(), p)
	require.ErrorIs(t, err, segment.ErrMissing)

	require.NoError(t, store.Put(t.Context(), p.Object(), s.Bytes[:p.HeadSize-1]))
	_, err = blocks.Block(t.Context(), p)
	require.ErrorIs(t, err, segment.ErrDamaged)
	_, err = blocks.Directory(t.Context(), p)
	require.ErrorIs(t, err, segment.ErrDamaged)

	require.NoError(t, store.Put(t.Context(), p.Object(), s.Bytes))
	requireReadable(t, blocks, p)
}

func TestAHungFetchTimesOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		blocks, store := newBlocks(t)
		store.gate = make(chan struct{})
		_, err := blocks.Block(t.Context(), Place{Namespace: "ns"})
		require.ErrorIs(t, err, context.DeadlineExceeded)
	})
}

func TestReadAheadLeavesRoomForReadersWithinTheBudget(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		blocks, store := newBlocks(t)
		store.gate = make(chan struct{})
		place := func(at int) Place { return Place{Namespace: "ns", Block: segment.BlockRef{At: int64(at), Size: 1}} }
		for at := range 200 {
			blocks.PrefetchBlocks(place(at))
		}
		synctest.Wait()
		assert.EqualValues(t, aheadBudget/minFetchCost, store.gets.Load())

		var readers sync.WaitGroup
		for at := range 100 {
			readers.Go(func() {
				_, err := blocks.Block(t.Context(), place(1000+at))
				assert.ErrorIs(t, err, segment.ErrMissing)
			})
		}
		synctest.Wait()
		assert.EqualValues(t, fetchBudget/minFetchCost, store.gets.Load())
		close(store.gate)
		readers.Wait()
	})
}
