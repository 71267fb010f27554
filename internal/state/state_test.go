package state

import (
	"context"
	"errors"
	"path/filepath"
	"strconv"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/test/testenv"
)

const (
	namespace = "test"
	testLog   = 7
	cacheSize = 1 << 20
)

var errRefused = errors.New("refused by the rule")

// watchedIndex counts calls, and lets a test stop or fail them. Hooks are set before the calls begin.
type watchedIndex struct {
	index.Index
	commits, reads         atomic.Int64
	afterCommit, afterRead func(call int64) error
}

func (w *watchedIndex) Commit(ctx context.Context, namespace string, txns []index.Txn) (index.Result, error) {
	result, err := w.Index.Commit(ctx, namespace, txns)
	if call := w.commits.Add(1); err == nil && w.afterCommit != nil {
		err = w.afterCommit(call)
	}
	return result, err
}

func (w *watchedIndex) Read(ctx context.Context, namespace string, q index.Query) (index.Snapshot, error) {
	snapshot, err := w.Index.Read(ctx, namespace, q)
	if call := w.reads.Add(1); err == nil && w.afterRead != nil {
		err = w.afterRead(call)
	}
	return snapshot, err
}

type frontend struct {
	*Store
	calls *watchedIndex
}

func newFrontend(ix index.Index, cacheSize int64) frontend {
	calls := &watchedIndex{Index: ix}
	return frontend{New(calls, cacheSize, testenv.Patience), calls}
}

func openEmbedded(t *testing.T) index.Index {
	ix, err := index.OpenEmbedded(filepath.Join(t.TempDir(), "index.db"))
	require.NoError(t, err)
	t.Cleanup(func() { ix.Close() })
	return ix
}

func openRedis(t *testing.T, url string) index.Index {
	ix, err := index.OpenRedis(t.Context(), url, testenv.Patience)
	require.NoError(t, err)
	t.Cleanup(func() { ix.Close() })
	return ix
}

// onBothIndexes runs a test with two frontends that share an index and know nothing of each other.
func onBothIndexes(t *testing.T, test func(t *testing.T, a, b frontend)) {
	t.Run("embedded", func(t *testing.T) {
		ix := openEmbedded(t)
		test(t, newFrontend(ix, cacheSize), newFrontend(ix, cacheSize))
	})
	t.Run("redis", func(t *testing.T) {
		url := testenv.StartRedis(t).URL
		test(t, newFrontend(openRedis(t, url), cacheSize), newFrontend(openRedis(t, url), cacheSize))
	})
}

// submit puts the rules into one batch.
func (f frontend) submit(chain *Chain, rules ...Rule) []*Request {
	requests := make([]*Request, len(rules))
	for i, rule := range rules {
		requests[i] = f.NewRequest(rule, chain)
	}
	f.Submit(namespace, requests...)
	return requests
}

func (f frontend) stored(t *testing.T, key string) string {
	t.Helper()
	snapshot, err := f.Read(t.Context(), namespace, index.Query{Keys: []string{key}})
	require.NoError(t, err)
	return string(snapshot.Values[0])
}

func (f frontend) tail(t *testing.T) uint64 {
	t.Helper()
	snapshot, err := f.Read(t.Context(), namespace, index.Query{Logs: []uint64{testLog}})
	require.NoError(t, err)
	return snapshot.Logs[0].Next
}

func failureOf(r *Request) error {
	_, err := r.Wait()
	return err
}

func requirePosition(t *testing.T, first int, r *Request) {
	t.Helper()
	position, err := r.Wait()
	require.NoError(t, err)
	require.EqualValues(t, first, position.First)
}

func set(key, value string) Rule {
	return func(tx *Tx) error {
		tx.Put(key, []byte(value))
		return nil
	}
}

func increment(key string) Rule {
	return func(tx *Tx) error {
		n, _ := strconv.Atoi(string(tx.Get(key).Bytes()))
		return Put(tx, key, n+1)
	}
}

func appendOne(tx *Tx) error {
	tx.Do(index.Append(testLog, index.Run{Count: 1, Locator: []byte("somewhere")}))
	return nil
}

// appendIf refuses after it has appended, so that a refusal has something to take back.
func appendIf(key, value string) Rule {
	return func(tx *Tx) error {
		if err := appendOne(tx); string(tx.Get(key).Bytes()) == value {
			return err
		}
		return errRefused
	}
}

func appendAt(next uint64) Rule {
	return func(tx *Tx) error {
		tx.RequireTail(testLog, next)
		return appendOne(tx)
	}
}

func both(first, second Rule) Rule {
	return func(tx *Tx) error { return errors.Join(first(tx), second(tx)) }
}
