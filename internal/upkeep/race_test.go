package upkeep

import (
	"encoding/binary"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/internal/stream"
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
