package cache

import (
	"context"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/millrace-streams/millrace/segment"
)

const (
	// fetchBudget bounds the memory of blocks on their way into the cache,
	// and with minFetchCost the number of requests to the store.
	fetchBudget  = 64 << 20
	minFetchCost = 1 << 20
	// maxFetchesAhead stops read-ahead from queueing in front of blocks that a reader waits for.
	maxFetchesAhead = fetchBudget / minFetchCost * 3 / 4
)

// Blocks reads decoded blocks and directories from a store, each once while it stays cached.
type Blocks struct {
	store   segment.Store
	timeout time.Duration
	parts   *Cache[partKey, Sized]
	budget  *semaphore.Weighted
}

// A segment's id is unique across namespaces.
type partKey struct {
	segment segment.ID
	at      int64
}

const directoryAt = -1

// NewBlocks returns a cache of at most limit bytes, whose fetches each end within timeout.
func NewBlocks(store segment.Store, limit int64, timeout time.Duration) *Blocks {
	return &Blocks{store: store, timeout: timeout, parts: New[partKey, Sized](limit), budget: semaphore.NewWeighted(fetchBudget)}
}

// Place names a block, or with only its first three fields a directory.
type Place struct {
	Namespace string
	Segment   segment.ID
	HeadSize  int
	Block     segment.BlockRef
}

// Object is the name in the store.
func (p Place) Object() string { return p.Segment.Object(p.Namespace) }

// Keep caches a segment that was just uploaded.
func (b *Blocks) Keep(s *segment.Segment) {
	b.parts.Put(partKey{s.ID, directoryAt}, s.Directory)
	for i, block := range s.Blocks {
		b.parts.Put(partKey{s.ID, s.Directory.Entries[i].At}, block)
	}
}

// Block returns a block.
func (b *Blocks) Block(ctx context.Context, p Place) (*segment.Block, error) {
	part, err := b.parts.Load(ctx, partKey{p.Segment, p.Block.At}, b.blockFetch(p))
	block, _ := part.(*segment.Block)
	return block, err
}

// Directory returns a directory.
func (b *Blocks) Directory(ctx context.Context, p Place) (*segment.Directory, error) {
	part, err := b.parts.Load(ctx, partKey{p.Segment, directoryAt}, b.directoryFetch(p))
	directory, _ := part.(*segment.Directory)
	return directory, err
}

// HasDirectory reports whether Directory would return at once.
func (b *Blocks) HasDirectory(id segment.ID) bool {
	_, ok := b.parts.Get(partKey{id, directoryAt})
	return ok
}

// PrefetchBlock starts to fetch a block, unless the store is busy enough.
func (b *Blocks) PrefetchBlock(p Place) {
	b.parts.start(partKey{p.Segment, p.Block.At}, b.blockFetch(p), maxFetchesAhead)
}

// PrefetchDirectory starts to fetch a directory, unless the store is busy enough.
func (b *Blocks) PrefetchDirectory(p Place) {
	b.parts.start(partKey{p.Segment, directoryAt}, b.directoryFetch(p), maxFetchesAhead)
}

func (b *Blocks) blockFetch(p Place) func() (Sized, error) {
	return func() (Sized, error) {
		return b.fetch(p, int64(p.HeadSize)+p.Block.At, p.Block.Size, p.Block.RawSize, func(stored []byte) (Sized, error) {
			return segment.DecodeBlock(p.Segment, p.Block, stored)
		})
	}
}

func (b *Blocks) directoryFetch(p Place) func() (Sized, error) {
	return func() (Sized, error) {
		return b.fetch(p, 0, p.HeadSize, 0, func(stored []byte) (Sized, error) {
			return segment.DecodeDirectory(p.Segment, stored)
		})
	}
}

func (b *Blocks) fetch(p Place, at int64, size, decodedSize int, decode func([]byte) (Sized, error)) (Sized, error) {
	ctx, cancel := context.WithTimeout(context.Background(), b.timeout)
	defer cancel()
	weight := int64(min(max(size+decodedSize, minFetchCost), fetchBudget))
	if err := b.budget.Acquire(ctx, weight); err != nil {
		return nil, err
	}
	defer b.budget.Release(weight)
	stored, err := b.store.Get(ctx, p.Object(), at, size)
	if err != nil {
		return nil, err
	}
	return decode(stored)
}
