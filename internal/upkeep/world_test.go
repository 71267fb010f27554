package upkeep

import (
	"bytes"
	"context"
	"iter"
	"log/slog"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/internal/stream"
	"github.com/millrace-streams/millrace/segment"
	"github.com/millrace-streams/millrace/test/testenv"
)

const space = stream.DefaultNamespace

// world is one deployment, with a frontend for users that caches no block, so that it misses every object that goes.
type world struct {
	t              *testing.T
	connect        func() index.Index
	store          segment.Store
	grace, timeout time.Duration
	state          *state.Store
	log            *stream.Log
}

func newWorld(t *testing.T, grace, timeout time.Duration, connect func() index.Index) *world {
	store, err := segment.OpenDir(t.TempDir())
	require.NoError(t, err)
	w := &world{t: t, connect: connect, store: store, grace: grace, timeout: timeout}
	w.state, w.log = w.frontend(connect(), store)
	return w
}

func (w *world) frontend(ix index.Index, store segment.Store) (*state.Store, *stream.Log) {
	st := state.New(withoutNotices{ix}, 1<<20, w.timeout)
	log := stream.NewLog(st, store, stream.Options{BlockCacheSize: 1, FrameCacheSize: 1, UploadSlots: 1})
	log.Close() // no test follows a stream, and only upkeep is to finish a namespace's deletion
	return st, log
}

type withoutNotices struct{ index.Index }

func (withoutNotices) Notices() <-chan index.Notice { return nil }

// inFakeTime is embedded only, because a fake clock stands still while a socket is read.
func inFakeTime(t *testing.T, test func(t *testing.T, w *world)) {
	// The process shares one compressor, whose channels must not belong to a bubble.
	b := segment.NewBuilder(segment.ID{}, nil)
	b.StartRun(1)
	b.Add(&segment.Record{Body: []byte("x")})
	built := b.Finish()
	_, err := segment.DecodeBlock(built.ID, built.Runs[0].First, built.Bytes[built.Directory.HeadSize:])
	require.NoError(t, err)
	synctest.Test(t, func(t *testing.T) {
		ix, err := index.OpenEmbedded(filepath.Join(t.TempDir(), "index.db"))
		require.NoError(t, err)
		t.Cleanup(func() { ix.Close() })
		test(t, newWorld(t, time.Minute, 1000*time.Hour, func() index.Index { return ix }))
	})
}

func worldOnRedis(t *testing.T) *world {
	url := testenv.StartRedis(t).URL
	return newWorld(t, time.Millisecond, testenv.Patience, func() index.Index {
		ix, err := index.OpenRedis(t.Context(), url, testenv.Patience)
		require.NoError(t, err)
		t.Cleanup(func() { ix.Close() })
		return ix
	})
}

// stepper is a Keeper whose calls to storage wait for the test, which can so pause it anywhere.
// It takes no lease, so two of them compete.
type stepper struct {
	*Keeper
	t        *testing.T
	calls    chan func() (kind string)
	finished chan bool // nil between rounds
	made     map[string]int
	warnings bytes.Buffer
}

func (w *world) keeper() *stepper {
	k := &stepper{t: w.t, calls: make(chan func() string), made: map[string]int{}}
	store := steppedStore{w.store, k}
	st, log := w.frontend(steppedIndex{w.connect(), k}, store)
	logger := slog.New(slog.NewTextHandler(&k.warnings, &slog.HandlerOptions{Level: slog.LevelWarn}))
	k.Keeper = &Keeper{Log: log, State: st, Store: store, Grace: w.grace, Logger: logger}
	w.t.Cleanup(func() {
		if k.finished != nil { // a failed test may leave it paused
			k.finish()
		}
	})
	return k
}

func (k *stepper) call(kind string, do func()) {
	done := make(chan struct{})
	k.calls <- func() string { do(); close(done); return kind }
	<-done
}

// step makes the keeper's next call and returns its kind, or nothing at the end of a round.
func (k *stepper) step() string {
	if k.finished == nil {
		finished := make(chan bool)
		k.finished = finished
		go func() { finished <- k.Round(context.Background()) }()
	}
	select {
	case call := <-k.calls:
		kind := call()
		k.made[kind]++
		return kind
	case <-k.finished:
		k.finished = nil
		return ""
	}
}

// finish ends the round that is under way, or else does a whole one.
func (k *stepper) finish() {
	for k.step() != "" {
		continue
	}
}

func (k *stepper) pauseAfter(kind string) {
	for made := k.step(); made != kind; made = k.step() {
		require.NotEmpty(k.t, made, "the round ended with no %s", kind)
	}
}

// settle gives the keeper time for all that it has to do.
func (k *stepper) settle() {
	for range 8 {
		time.Sleep(k.Grace)
		for _, n := range k.notes {
			time.Sleep(time.Until(n.rested))
		}
		k.finish()
	}
}

type steppedIndex struct {
	index.Index
	k *stepper
}

func (s steppedIndex) Read(ctx context.Context, namespace string, q index.Query) (snapshot index.Snapshot, err error) {
	kind := "read"
	if len(q.Scans) > 0 {
		kind = "scan " + q.Scans[0].Prefix
	}
	s.k.call(kind, func() { snapshot, err = s.Index.Read(ctx, namespace, q) })
	return snapshot, err
}

func (s steppedIndex) Commit(ctx context.Context, namespace string, txns []index.Txn) (r index.Result, err error) {
	s.k.call("commit", func() { r, err = s.Index.Commit(ctx, namespace, txns) })
	return r, err
}

type steppedStore struct {
	segment.Store
	k *stepper
}

func (s steppedStore) Put(ctx context.Context, name string, data []byte) (err error) {
	s.k.call("put", func() { err = s.Store.Put(ctx, name, data) })
	return err
}

func (s steppedStore) Delete(ctx context.Context, names ...string) (err error) {
	s.k.call("delete", func() { err = s.Store.Delete(ctx, names...) })
	return err
}

func (s steppedStore) List(ctx context.Context, prefix string) iter.Seq2[segment.Object, error] {
	s.k.call("list", func() {})
	return s.Store.List(ctx, prefix)
}

func named(name string) stream.Ref { return stream.Ref{Namespace: space, Name: name} }

func (w *world) create(name string, c stream.Creation) {
	w.t.Helper()
	created, err := w.log.Create(w.t.Context(), named(name), c)
	require.NoError(w.t, err)
	require.True(w.t, created.New)
}

func appendOf(records ...segment.Record) stream.Append {
	return stream.Append{Prepare: func(*stream.Config) ([]segment.Record, error) { return records, nil }}
}

// add makes an append, and so a segment, of each body.
func (w *world) add(name string, bodies ...string) {
	w.t.Helper()
	for _, body := range bodies {
		_, err := w.log.Append(w.t.Context(), named(name), appendOf(segment.Record{Body: []byte(body)}))
		require.NoError(w.t, err)
	}
}

func (w *world) view(name string) *stream.View {
	w.t.Helper()
	v, err := w.log.Open(w.t.Context(), named(name), 0)
	require.NoError(w.t, err)
	return v
}

func (w *world) do(ops ...index.Op) {
	w.t.Helper()
	require.NoError(w.t, w.state.Update(space, func(tx *state.Tx) error { tx.Do(ops...); return nil }))
}

func (w *world) trim(name string, seq uint64) { w.do(index.Trim(w.view(name).Number, seq)) }

func (w *world) scan(v *stream.View, r stream.Range) ([]stream.Record, error) {
	records, s := []stream.Record{}, v.Scan(r)
	for s.Next(w.t.Context()) {
		records = append(records, *s.Record())
	}
	return records, s.Err()
}

func (w *world) bodies(name string) (bodies []string) {
	w.t.Helper()
	v := w.view(name)
	records, err := w.scan(v, stream.Range{From: v.Start, To: v.Next})
	require.NoError(w.t, err)
	for _, r := range records {
		bodies = append(bodies, string(r.Body))
	}
	return bodies
}

func (w *world) read(q index.Query) index.Snapshot {
	snapshot, err := w.state.Read(w.t.Context(), space, q)
	require.NoError(w.t, err)
	return snapshot
}

func (w *world) extents() []index.Extent {
	return w.read(index.Query{Extents: []index.ExtentRange{{Limit: 1 << 20, Onward: true}}}).Extents[0]
}

func (w *world) keys(prefix string) []string {
	return w.read(index.Query{Scans: []index.Scan{{Prefix: prefix, Limit: 1 << 20}}}).Scans[0]
}

func (w *world) objects(namespace string) (names []string, size int64) {
	for o, err := range w.store.List(w.t.Context(), segment.ObjectPrefix(namespace)) {
		require.NoError(w.t, err)
		names, size = append(names, o.Name), size+o.Size
	}
	return names, size
}

func (w *world) objectOf(e index.Extent) string {
	l, err := segment.DecodeLocator(e.Locator)
	require.NoError(w.t, err)
	return l.Segment.Object(space)
}

// requireAtRest fails if the keeper, given the time, still writes or deletes anything.
func (w *world) requireAtRest(k *stepper) {
	w.t.Helper()
	clear(k.made)
	k.settle()
	require.Zero(w.t, k.made["commit"]+k.made["put"]+k.made["delete"], "%v", k.made)
}

func (w *world) requireEmpty() {
	w.t.Helper()
	names, _ := w.objects(space)
	require.Empty(w.t, names)
	require.Empty(w.t, w.extents())
	for kind := 'A'; kind <= 'Z'; kind++ {
		require.Empty(w.t, w.keys(string(kind)))
	}
}
