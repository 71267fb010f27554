package journal

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/credentials"
	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/segment"
	"github.com/millrace-streams/millrace/test/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

const ns = "testspace"

// site is a Redis and a bucket.
type site struct {
	*testing.T
	redis *testenv.Redis
	store segment.Store
	// These are for the frontends that are opened from now on.
	unconditional bool
	keep          time.Duration
}

func newSite(t *testing.T, redisArgs ...string) *site {
	t.Parallel()
	return &site{T: t, redis: testenv.StartRedis(t, redisArgs...), store: newStore(t)}
}

func newStore(t *testing.T) segment.Store {
	b := testenv.NewBucket(t)
	store, err := segment.OpenS3(t.Context(), segment.S3Config{
		Bucket: b.Name, Endpoint: b.Endpoint, Credentials: credentials.NewStaticCredentialsProvider(b.AccessKey, b.SecretKey, ""),
	})
	require.NoError(t, err)
	return store
}

// frontend is a Journal whose PUTs can be held or failed.
type frontend struct {
	*Journal
	t *testing.T
	*hookedStore
	express bool // for its commits
}

type hookedStore struct {
	segment.Store
	beforePut     atomic.Pointer[func(name string) error]
	unconditional bool
	refusesReads  atomic.Bool
}

func (s *hookedStore) Get(ctx context.Context, name string, at int64, size int) ([]byte, error) {
	if s.refusesReads.Load() {
		return nil, errInjected
	}
	return s.Store.Get(ctx, name, at, size)
}

func (s *hookedStore) Put(ctx context.Context, name string, data []byte) error {
	if hook := s.beforePut.Load(); hook != nil {
		if err := (*hook)(name); err != nil {
			return err
		}
	}
	return s.Store.Put(ctx, name, data)
}

func (s *hookedStore) Create(ctx context.Context, name string, data []byte) error {
	if s.unconditional {
		return s.Put(ctx, name, data)
	}
	if hook := s.beforePut.Load(); hook != nil {
		if err := (*hook)(name); err != nil {
			return err
		}
	}
	return s.Store.Create(ctx, name, data)
}

// onPut runs hook before each PUT of an object of the test's namespace whose name has part in it.
func (s *hookedStore) onPut(part string, hook func() error) {
	s.beforePut.Store(new(func(name string) error {
		if strings.HasPrefix(name, ns) && strings.Contains(name, part) {
			return hook()
		}
		return nil
	}))
}

func (s *site) tryOpen(url string, ack Ack) (*frontend, error) {
	redis, err := index.OpenRedis(s.Context(), url, 6*time.Second)
	require.NoError(s, err)
	store := &hookedStore{Store: s.store, unconditional: s.unconditional}
	j, err := Open(s.Context(), redis, store, Options{
		Ack: ack, Timeout: 20 * time.Second, LookInterval: 200 * time.Millisecond, Keep: cmp.Or(s.keep, 20*time.Millisecond),
		Logger: slog.New(slog.NewTextHandler(s.Output(), nil)),
	})
	if err != nil {
		require.NoError(s, redis.Close())
		return nil, err
	}
	s.Cleanup(func() { _ = j.Close() })
	return &frontend{Journal: j, t: s.T, hookedStore: store}, nil
}

func (s *site) open(ack Ack) *frontend { return s.openAt(s.redis.URL, ack) }

func (s *site) openAt(url string, ack Ack) *frontend {
	f, err := s.tryOpen(url, ack)
	require.NoError(s, err)
	return f
}

func (s *site) wipe() { require.NoError(s, s.redis.Client().FlushAll(s.Context()).Err()) }

func (s *site) names(dir string) (names []string) {
	for object, err := range s.store.List(s.Context(), dir) {
		require.NoError(s, err)
		names = append(names, object.Name)
	}
	return names
}

// Commit also waits, as a caller must before it answers.
func (f *frontend) Commit(ctx context.Context, name string, txns []index.Txn) (index.Result, error) {
	result, err := f.Journal.Commit(ctx, name, txns)
	if err != nil {
		return result, err
	}
	return result, f.Await(ctx, name, result.Waits.For(f.express))
}

// Read does the same.
func (f *frontend) Read(ctx context.Context, name string, q index.Query) (s index.Snapshot, err error) {
	for err = index.ErrStale; errors.Is(err, index.ErrStale) && ctx.Err() == nil; {
		if s, err = f.Journal.Read(ctx, name, q); err == nil {
			err = f.Await(ctx, name, s.Waits.Standard)
		}
	}
	return s, err
}

// fold goes on until nothing is left to prune.
func (f *frontend) fold(force bool) error {
	for {
		again, err := f.Fold(f.t.Context(), ns, force)
		if err != nil || again == 0 {
			return err
		}
		force = false
		time.Sleep(again)
	}
}

// record appends one to log 1, whose locator is the label, and notes the label under a key.
func record(label string) []index.Op {
	return []index.Op{index.Append(1, index.Run{Count: 1, Locator: []byte(label)}), index.Put("K"+label, []byte(label))}
}

func (f *frontend) try(label string) (uint64, error) {
	ctx, cancel := context.WithTimeout(f.t.Context(), testenv.Patience)
	defer cancel()
	result, err := f.Commit(ctx, ns, []index.Txn{{Express: f.express, Ops: record(label)}})
	if err != nil {
		return 0, err
	}
	return result.Outcomes[0].Position.First, nil
}

func (f *frontend) add(labels ...string) {
	f.t.Helper()
	for _, label := range labels {
		_, err := f.try(label)
		require.NoError(f.t, err)
	}
}

var everything = index.Query{
	Logs: []uint64{1}, Extents: []index.ExtentRange{{Log: 1, Limit: 1 << 20}}, Scans: []index.Scan{{Prefix: "K", Limit: 1 << 20}},
}

func (f *frontend) read() (index.Snapshot, error) {
	ctx, cancel := context.WithTimeout(f.t.Context(), testenv.Patience)
	defer cancel()
	return f.Read(ctx, ns, everything)
}

func (f *frontend) awaitFailure(cause string) {
	testenv.WaitFor(f.t, cause, func() bool {
		_, err := f.read()
		require.Error(f.t, err)
		return strings.Contains(err.Error(), cause)
	})
}

func (f *frontend) awaitService() {
	testenv.WaitFor(f.t, "the namespace to be served", func() bool {
		_, err := f.read()
		return err == nil
	})
}

// labels also checks that positions, Lamport numbers and keys agree with each other.
func (f *frontend) labels() (labels []string) {
	f.t.Helper()
	s, err := f.read()
	require.NoError(f.t, err)
	var keys []string
	for i, e := range s.Extents[0] {
		require.EqualValues(f.t, i, e.First)
		require.EqualValues(f.t, i, e.Lamport)
		labels, keys = append(labels, string(e.Locator)), append(keys, "K"+string(e.Locator))
	}
	require.EqualValues(f.t, len(labels), s.Logs[0].Next)
	require.ElementsMatch(f.t, keys, s.Scans[0])
	return labels
}

func (f *frontend) losses() []string {
	s, err := f.Read(f.t.Context(), ns, index.Query{Scans: []index.Scan{{Prefix: "L", Limit: 9}}})
	require.NoError(f.t, err)
	return s.Scans[0]
}

func numbered(from, to int) (labels []string) {
	for i := from; i < to; i++ {
		labels = append(labels, fmt.Sprint(i))
	}
	return labels
}
