package query

import (
	"context"
	"fmt"
	"path/filepath"
	"sync/atomic"
	"testing"

	"github.com/aws/aws-sdk-go-v2/credentials"
	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/event"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/internal/stream"
	"github.com/millrace-streams/millrace/segment"
	"github.com/millrace-streams/millrace/test/testenv"
)

var everyone = Scope{Namespace: stream.DefaultNamespace, App: "com.example.test", MayRead: func(string) bool { return true }}

// frontend is an Engine whose extra methods fail the test on an error.
type frontend struct {
	*Engine
	t       *testing.T
	state   *state.Store
	objects *countedStore
	index   *countedIndex
}

type countedStore struct {
	segment.Store
	gets, bytes atomic.Int64
}

func (c *countedStore) Get(ctx context.Context, name string, at int64, size int) ([]byte, error) {
	c.gets.Add(1)
	c.bytes.Add(int64(size))
	return c.Store.Get(ctx, name, at, size)
}

// countedIndex counts what is asked for, since reads share round trips.
type countedIndex struct {
	index.Index
	deaf          bool
	logs, extents atomic.Int64
}

func (c *countedIndex) Read(ctx context.Context, namespace string, q index.Query) (index.Snapshot, error) {
	c.logs.Add(int64(len(q.Logs)))
	c.extents.Add(int64(len(q.Extents)))
	return c.Index.Read(ctx, namespace, q)
}

func (c *countedIndex) Notices() <-chan index.Notice {
	if c.deaf {
		return nil
	}
	return c.Index.Notices()
}

func newFrontend(t *testing.T, ix *countedIndex, store segment.Store) frontend {
	f := frontend{t: t, state: state.New(ix, 1<<20, testenv.Patience), objects: &countedStore{Store: store}, index: ix}
	log := stream.NewLog(f.state, f.objects, stream.Options{BlockCacheSize: 32 << 20, UploadSlots: 4})
	t.Cleanup(log.Close)
	f.Engine = New(log)
	return f
}

func embedded(t *testing.T) frontend {
	dir := t.TempDir()
	ix, err := index.OpenEmbedded(filepath.Join(dir, "index.db"))
	require.NoError(t, err)
	t.Cleanup(func() { ix.Close() })
	store, err := segment.OpenDir(filepath.Join(dir, "objects"))
	require.NoError(t, err)
	return newFrontend(t, &countedIndex{Index: ix}, store)
}

// cold returns a frontend with empty caches, which leaves the notices to f.
func (f frontend) cold() frontend {
	return newFrontend(f.t, &countedIndex{Index: f.index.Index, deaf: true}, f.objects.Store)
}

func clustered(t *testing.T) (a, b frontend) {
	url, bucket := testenv.StartRedis(t).URL, testenv.NewBucket(t)
	store, err := segment.OpenS3(t.Context(), segment.S3Config{
		Bucket: bucket.Name, Endpoint: bucket.Endpoint,
		Credentials: credentials.NewStaticCredentialsProvider(bucket.AccessKey, bucket.SecretKey, ""),
	})
	require.NoError(t, err)
	connect := func() frontend {
		ix, err := index.OpenRedis(t.Context(), url, testenv.Patience)
		require.NoError(t, err)
		t.Cleanup(func() { ix.Close() })
		return newFrontend(t, &countedIndex{Index: ix}, store)
	}
	return connect(), connect()
}

// narrowMerges makes every merge one of copies, with that many bytes for all.
func (f frontend) narrowMerges(buffer int) frontend {
	f.Engine = New(f.log)
	f.maxPinned, f.mergeBuffer = 0, buffer
	return f
}

func ref(name string) stream.Ref { return stream.Ref{Namespace: everyone.Namespace, Name: name} }

func (f frontend) create(names ...string) {
	f.t.Helper()
	for _, name := range names {
		_, err := f.log.Create(f.t.Context(), ref(name), stream.Creation{Config: stream.Config{ContentType: stream.JSON, Queryable: true}})
		require.NoError(f.t, err)
	}
}

func (f frontend) setQueryable(name string, to bool) {
	f.t.Helper()
	_, err := f.log.Reconfigure(ref(name), func(_ *state.Tx, s *stream.Stream) error { s.Queryable = to; return nil })
	require.NoError(f.t, err)
}

func (f frontend) view(name string) *stream.View {
	f.t.Helper()
	v, err := f.log.Stat(f.t.Context(), ref(name))
	require.NoError(f.t, err)
	return v
}

func (f frontend) id(name string) string {
	return streamID(NodeID(everyone.Namespace), f.view(name).Number)
}

// apply writes to the index as upkeep would.
func (f frontend) apply(ops ...index.Op) {
	f.t.Helper()
	require.NoError(f.t, f.state.Update(everyone.Namespace, func(tx *state.Tx) error { tx.Do(ops...); return nil }))
}

func typed(eventType string, body any) segment.Record {
	return segment.Record{Headers: segment.AddHeader(nil, event.HeaderType, eventType), Body: fmt.Append(nil, body)}
}

func appending(records ...segment.Record) stream.Append {
	return stream.Append{Fencing: &stream.Fencing{}, Prepare: func(*stream.Config) ([]segment.Record, error) { return records, nil }}
}

func (f frontend) add(name string, records ...segment.Record) {
	f.t.Helper()
	_, err := f.log.Append(f.t.Context(), ref(name), appending(records...))
	require.NoError(f.t, err)
}

// recorder is a Sink that keeps events, and gives a short line for everything.
type recorder struct {
	events  []*Event
	lines   []string
	offsets Offsets
	// live, if set, gets the lines when they are flushed.
	live                   chan string
	reserved, mostReserved int
	onEvent                func()
}

func (r *recorder) Begin() error { return nil }

func (r *recorder) Event(e *Event) error {
	line := string(e.Payload)
	if e.CaughtUp {
		line += " caught up"
	} else if e.Retracts {
		line = "not " + line
	}
	if r.events, r.lines = append(r.events, e.clone()), append(r.lines, line); r.onEvent != nil {
		r.onEvent()
	}
	return nil
}

func (r *recorder) Offsets(o Offsets) error {
	r.offsets, r.lines = o, append(r.lines, "offsets")
	return nil
}

func (r *recorder) Diagnostic(severity Severity, message string) error {
	r.lines = append(r.lines, string(severity)+": "+message)
	return nil
}

func (r *recorder) TimeTravel(k Key) error {
	r.lines = append(r.lines, fmt.Sprint("back to ", k.Stream, " ", k.Offset))
	return nil
}

func (r *recorder) Reserve(bytes int) error {
	r.reserved += bytes
	r.mostReserved = max(r.mostReserved, r.reserved)
	return nil
}

func (r *recorder) Flush() error {
	for r.reserved = 0; r.live != nil && len(r.lines) > 0; r.lines = r.lines[1:] {
		r.live <- r.lines[0]
	}
	return nil
}

func (f frontend) query(r Request) *recorder {
	f.t.Helper()
	var sink recorder
	require.NoError(f.t, f.Query(f.t.Context(), everyone, r, &sink))
	return &sink
}
