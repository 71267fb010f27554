package stream

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/segment"
	"github.com/millrace-streams/millrace/test/testenv"
)

// forkedIndex is two histories of one index, of which the second takes over when lost is set.
type forkedIndex struct {
	index.Index
	second index.Index
	lost   atomic.Bool
}

func (f *forkedIndex) Read(ctx context.Context, namespace string, q index.Query) (index.Snapshot, error) {
	if !f.lost.Load() {
		return f.Index.Read(ctx, namespace, q)
	}
	s, err := f.second.Read(ctx, namespace, q)
	s.History = 1
	return s, err
}

func (f *forkedIndex) Commit(ctx context.Context, namespace string, txns []index.Txn) (index.Result, error) {
	if !f.lost.Load() {
		return f.Index.Commit(ctx, namespace, txns)
	}
	return f.second.Commit(ctx, namespace, txns)
}

func TestFollowersKeepNothingOfALostHistory(t *testing.T) {
	s := embeddedStorage(t)
	ix := &forkedIndex{Index: s.connect(), second: embeddedStorage(t).connect()}
	st := state.New(ix, 1<<20, testenv.Patience)
	l := NewLog(st, s.store, Options{BlockCacheSize: 1 << 20, UploadSlots: 1})
	defer l.Close()
	ref := Ref{Namespace: DefaultNamespace, Name: Tagged}
	_, err := l.Create(t.Context(), ref, Creation{Config: Config{ContentType: JSON}})
	require.NoError(t, err)
	entry := st.Known(ref.Namespace, ref.key()).Bytes()
	add := func(bodies ...string) {
		_, err := l.Append(t.Context(), ref, Append{Prepare: func(*Config) (records []segment.Record, _ error) {
			for _, body := range bodies {
				records = append(records, segment.Record{Body: []byte(body)})
			}
			return records, nil
		}})
		require.NoError(t, err)
	}
	catalog, err := l.Catalog(t.Context(), ref.Namespace)
	require.NoError(t, err)
	add(`"lost"`)
	add(`"lost"`)
	catalog, err = catalog.refresh(t.Context())
	require.NoError(t, err)
	v, err := l.Stat(t.Context(), ref)
	require.NoError(t, err)

	ix.lost.Store(true)
	require.NoError(t, st.Update(ref.Namespace, func(tx *state.Tx) error {
		tx.Put(ref.key(), entry)
		relist(tx, ref.Name, v.Number, false, true)
		return nil
	}))
	add("0", "1", "2")

	catalog, err = catalog.refresh(t.Context())
	require.NoError(t, err)
	first, err := catalog.Views[0].Record(t.Context(), 0)
	require.NoError(t, err)
	require.Equal(t, "0", string(first.Body))

	follower := v.Follow()
	defer follower.Close()
	v, err = follower.Wait(t.Context(), 2, time.After(testenv.Patience))
	require.NoError(t, err)
	require.EqualValues(t, 3, v.Next, "the commit number has fallen, and the view is later all the same")
}
