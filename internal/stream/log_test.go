package stream

import (
	"context"
	"fmt"
	"path/filepath"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/aws/aws-sdk-go-v2/credentials"
	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/segment"
	"github.com/millrace-streams/millrace/test/testenv"
)

const uploadSlots = 4

var orders = Ref{Namespace: DefaultNamespace, Name: "orders"}

// storage is what the frontends of one test share.
type storage struct {
	t       *testing.T
	store   segment.Store
	connect func() index.Index
}

// deafIndex leaves an embedded index's notices to their one receiver.
type deafIndex struct{ index.Index }

func (deafIndex) Notices() <-chan index.Notice { return nil }

func embeddedStorage(t *testing.T) storage {
	dir := t.TempDir()
	ix, err := index.OpenEmbedded(filepath.Join(dir, "index.db"))
	require.NoError(t, err)
	t.Cleanup(func() { ix.Close() })
	store, err := segment.OpenDir(filepath.Join(dir, "objects"))
	require.NoError(t, err)
	var next index.Index = ix
	return storage{t, store, func() (connection index.Index) {
		connection, next = next, deafIndex{ix}
		return connection
	}}
}

func clusterStorage(t *testing.T) storage {
	url, bucket := testenv.StartRedis(t).URL, testenv.NewBucket(t)
	store, err := segment.OpenS3(t.Context(), segment.S3Config{
		Bucket: bucket.Name, Endpoint: bucket.Endpoint,
		Credentials: credentials.NewStaticCredentialsProvider(bucket.AccessKey, bucket.SecretKey, ""),
	})
	require.NoError(t, err)
	return storage{t, store, func() index.Index {
		ix, err := index.OpenRedis(t.Context(), url, testenv.Patience)
		require.NoError(t, err)
		t.Cleanup(func() { ix.Close() })
		return ix
	}}
}

func onBothStorages(t *testing.T, test func(t *testing.T, s storage)) {
	t.Parallel()
	t.Run("embedded", func(t *testing.T) { test(t, embeddedStorage(t)) })
	t.Run("cluster", func(t *testing.T) { test(t, clusterStorage(t)) })
}

// onFakeClock is embedded only, because a fake clock stands still while a socket is read.
func onFakeClock(t *testing.T, test func(t *testing.T, s storage)) {
	// The process shares one compressor, whose channels must not belong to a bubble.
	b := segment.NewBuilder(segment.ID{}, nil)
	b.StartRun(1)
	b.Add(&segment.Record{Body: []byte("x")})
	built := b.Finish()
	_, err := segment.DecodeBlock(built.ID, built.Runs[0].First, built.Bytes[built.Directory.HeadSize:])
	require.NoError(t, err)
	synctest.Test(t, func(t *testing.T) { test(t, embeddedStorage(t)) })
}

// watchedStore counts calls, and lets a test stop or fail uploads.
type watchedStore struct {
	segment.Store
	puts, gets atomic.Int64
	afterPut   func(call int64) error
}

func (w *watchedStore) Put(ctx context.Context, name string, data []byte) error {
	call, err := w.puts.Add(1), w.Store.Put(ctx, name, data)
	if err == nil && w.afterPut != nil {
		err = w.afterPut(call)
	}
	return err
}

func (w *watchedStore) Get(ctx context.Context, name string, at int64, size int) ([]byte, error) {
	w.gets.Add(1)
	return w.Store.Get(ctx, name, at, size)
}

// frontend is a Log whose extra methods work on the stream orders, and fail the test on an error.
type frontend struct {
	*Log
	t       *testing.T
	objects *watchedStore
}

// frontend starts one with cold caches.
func (s storage) frontend(tune ...func(*Options)) frontend {
	o := Options{BlockCacheSize: 32 << 20, FrameCacheSize: 1 << 20, UploadSlots: uploadSlots}
	for _, change := range tune {
		change(&o)
	}
	objects := &watchedStore{Store: s.store}
	log := NewLog(state.New(s.connect(), 1<<20, testenv.Patience), objects, o)
	s.t.Cleanup(log.Close)
	return frontend{log, s.t, objects}
}

func records(bodies ...string) func(*Config) ([]segment.Record, error) {
	return func(*Config) ([]segment.Record, error) {
		list := make([]segment.Record, len(bodies))
		for i, body := range bodies {
			list[i].Body = []byte(body)
		}
		return list, nil
	}
}

// numbered returns n distinct bodies of at least size bytes.
func numbered(n, size int) []string {
	bodies := make([]string, n)
	for i := range bodies {
		bodies[i] = fmt.Sprintf("%0*d", size, i)
	}
	return bodies
}

func (f frontend) create(ref Ref, c Creation) {
	f.t.Helper()
	created, err := f.Create(f.t.Context(), ref, c)
	require.NoError(f.t, err)
	require.True(f.t, created.New)
}

func (f frontend) add(bodies ...string) Ack {
	f.t.Helper()
	ack, err := f.Append(f.t.Context(), orders, Append{Prepare: records(bodies...)})
	require.NoError(f.t, err)
	return ack
}

// start is Append without the wait, so that a test knows the order of appends that overlap.
func (f frontend) start(a Append, chain *state.Chain) (wait func() (Ack, error)) {
	f.t.Helper()
	p, err := f.prepare(f.t.Context(), orders, &a, false)
	require.NoError(f.t, err)
	request := f.submit(orders.Namespace, &p.write, chain, p.decide)
	return func() (Ack, error) { return p.result(request) }
}

func (f frontend) open(ref Ref) *View {
	f.t.Helper()
	v, err := f.Open(f.t.Context(), ref, 0)
	require.NoError(f.t, err)
	return v
}

func (f frontend) all() []string {
	f.t.Helper()
	bodies, err := scanBodies(f.t.Context(), f.open(orders), Range{To: AtTail})
	require.NoError(f.t, err)
	return bodies
}

// apply writes to the index as upkeep would.
func (f frontend) apply(ops ...index.Op) {
	f.t.Helper()
	require.NoError(f.t, f.state.Update(DefaultNamespace, func(tx *state.Tx) error { tx.Do(ops...); return nil }))
}

func scanBodies(ctx context.Context, v *View, r Range) ([]string, error) {
	bodies, s := []string{}, v.Scan(r)
	for s.Next(ctx) {
		bodies = append(bodies, string(s.Record().Body))
	}
	return bodies, s.Err()
}

func requireKind(t require.TestingT, kind fault.Kind, err error) {
	require.True(t, fault.Is(err, kind), "want kind %d, got %v", kind, err)
}

func advanceClock(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}
