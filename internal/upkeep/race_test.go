package upkeep

import (
	"context"
	"encoding/binary"
	"errors"
	"log/slog"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/journal"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/internal/stream"
	"github.com/millrace-streams/millrace/segment"
	"github.com/millrace-streams/millrace/test/testenv"
)

func TestAForkThatASurveyMissedKeepsWhatItInherits(t *testing.T) {
	inFakeTime(t, func(t *testing.T, w *world) {
		w.create("source", stream.Creation{})
		w.add("source", "a")
		slow := w.keeper()
		slow.pauseAfter("scan " + state.StreamPrefix)

		w.create("fork", stream.Creation{Fork: &stream.Fork{Source: "source"}})
		require.NoError(t, w.log.Delete(named("source")))
		w.keeper().finish() // frees the source's records, but for the fork's
		slow.finish()

		slow.settle()
		require.Equal(t, []string{"a"}, w.bodies("fork"))
	})
}

func TestAPausedCompactionNamesNoSweptSegment(t *testing.T) {
	inFakeTime(t, func(t *testing.T, w *world) {
		w.create("s", stream.Creation{})
		w.add("s", "a", "b")
		slow, other := w.keeper(), w.keeper()
		slow.pauseAfter("put")
		time.Sleep(2 * w.grace)
		other.pauseAfter("delete")
		slow.finish()
		require.Equal(t, []string{"a", "b"}, w.bodies("s"))
		other.finish()
		require.Equal(t, []string{"a", "b"}, w.bodies("s"))
	})
}

func TestAPausedCompactionBringsNoDeletedStreamBack(t *testing.T) {
	inFakeTime(t, func(t *testing.T, w *world) {
		w.create("s", stream.Creation{})
		w.add("s", "a", "b")
		slow := w.keeper()
		slow.pauseAfter("put")
		require.NoError(t, w.log.Delete(named("s")))
		w.keeper().finish()
		slow.finish()
		slow.settle()
		w.requireEmpty()
	})
}

// blockableStore refuses PUTs on demand.
type blockableStore struct {
	segment.Store
	blocked atomic.Bool
}

func (s *blockableStore) Put(ctx context.Context, name string, data []byte) error {
	if s.blocked.Load() {
		return errors.New("blocked")
	}
	return s.Store.Put(ctx, name, data)
}

func TestNothingIsFreedForADeleteThatARecoveryUndoes(t *testing.T) {
	t.Parallel()
	redis := testenv.StartRedis(t)
	ix, err := index.OpenRedis(t.Context(), redis.URL, testenv.Patience)
	require.NoError(t, err)
	dir, err := segment.OpenDir(t.TempDir())
	require.NoError(t, err)
	store := &blockableStore{Store: dir}
	j, err := journal.Open(t.Context(), ix, store, journal.Options{Ack: journal.AckIndex, Timeout: testenv.Patience, Logger: slog.New(slog.DiscardHandler)})
	require.NoError(t, err)
	t.Cleanup(func() { j.Close() })
	w := &world{t: t, connect: func() index.Index { return j }, store: dir, grace: time.Hour, timeout: testenv.Patience}
	w.state, w.log = w.frontend(j, dir)
	w.create("s", stream.Creation{})
	w.add("s", "a")
	k := w.keeper()
	k.Journal = j
	k.pauseAfter("list") // the pass has flushed the journal, and its survey comes next

	store.blocked.Store(true)
	require.NoError(t, w.log.Delete(named("s")))
	k.pauseAfter("scan " + state.RemovedPrefix)
	require.NoError(t, redis.Client().FlushAll(t.Context()).Err())
	store.blocked.Store(false)
	testenv.WaitFor(t, "the recovery", func() bool {
		_, err := w.log.Stat(t.Context(), named("s"))
		return err == nil
	})
	k.finish()
	require.Equal(t, []string{"a"}, w.bodies("s"))
}

func TestAHorizonFromAClockFarAheadStopsNoWrite(t *testing.T) {
	inFakeTime(t, func(t *testing.T, w *world) {
		w.create("s", stream.Creation{})
		w.do(index.Put(index.HorizonKey, binary.BigEndian.AppendUint64(nil, uint64(time.Now().AddDate(1, 0, 0).UnixMilli()))))
		w.add("s", "a", "b")
		w.keeper().settle()
		require.Equal(t, []string{"a", "b"}, w.bodies("s"))
		require.Len(t, w.extents(), 1)
	})
}
