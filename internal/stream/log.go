// Package stream is the log that every API serves: create, append, read, follow and delete.
package stream

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/millrace-streams/millrace/cache"
	"github.com/millrace-streams/millrace/internal/clock"
	"github.com/millrace-streams/millrace/internal/namespace"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/segment"
)

// DefaultNamespace is where a request goes that names no other.
const DefaultNamespace = namespace.Default

// Options tune a Log.
type Options struct {
	BlockCacheSize int64
	FrameCacheSize int64
	// UploadSlots is how many segments of a namespace may be uploading at once.
	UploadSlots int
	// FlushInterval is the least time between the starts of two uploads of a namespace.
	FlushInterval time.Duration
	// DefaultStorageClass is that of the streams that have none.
	DefaultStorageClass string
	// ExpressBuffer bounds the express records that this frontend has waiting in the index, before compression.
	ExpressBuffer int64
	// InlineBuffer is the same for standard streams. AdmitsInline, if set, is asked about each append that fits it.
	InlineBuffer int64
	AdmitsInline func(namespace string, size int64) bool
	// Manifests has segments say whose records they hold, so that those can be salvaged if their commit is lost.
	Manifests bool
	// Full reports whether an upload would only take room that is needed to free some. It may be nil.
	Full func() bool
	// Enforce checks records against the schemas of a stream that is SchemaEnforced.
	Enforce func(ctx context.Context, ref Ref, s *Stream, records []segment.Record) error
	// Observer may be nil.
	Observer Observer
}

// Log is one frontend's access to all streams.
type Log struct {
	state  *state.Store
	blocks *cache.Blocks
	frames *cache.Cache[frameKey, Frame]
	tails  *cache.Tails[tailState]
	// express and standard are the budgets of those classes.
	express, standard *inlineBudget
	batcher           *batcher
	enforce           func(context.Context, Ref, *Stream, []segment.Record) error
	stop              context.CancelFunc

	namespaces *namespace.Registry
	drains     *drains

	appendedRecords, appendedBytes atomic.Int64
}

// NewLog returns a Log, which must be closed.
func NewLog(st *state.Store, store segment.Store, o Options) *Log {
	ctx, stop := context.WithCancel(context.Background())
	l := &Log{
		state:   st,
		blocks:  cache.NewBlocks(Segments(st.Peek, store), o.BlockCacheSize, st.Timeout()),
		frames:  cache.New[frameKey, Frame](o.FrameCacheSize),
		tails:   cache.NewTails[tailState](),
		enforce: o.Enforce,
		stop:    stop,
		drains:  newDrains(),
	}
	l.namespaces = namespace.NewRegistry(st, l.drains.add)
	l.batcher = &batcher{state: st, store: store, blocks: l.blocks, options: o, lanes: map[string]*lane{}}
	l.express, l.standard = newInlineBudget(st, o.ExpressBuffer, maxExpressSize), newInlineBudget(st, o.InlineBuffer, maxInlineSize)
	l.standard.allows = o.AdmitsInline
	go l.tails.Run(ctx, st.Notices(), st.Latest)
	go l.runDrains(ctx)
	go l.batcher.releaseAbandoned(ctx)
	return l
}

// Close stops waking followers and deleting namespaces. Appends in progress are not affected.
func (l *Log) Close() { l.stop() }

func (l *Log) now() clock.Reading { return l.state.Clock.Read() }

// Now is the time that all frontends agree on.
func (l *Log) Now() time.Time { return l.state.Clock.Now() }
