package upkeep

import (
	"crypto/rand"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/millrace-streams/millrace/internal/event"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/internal/stream"
	"github.com/millrace-streams/millrace/segment"
)

// noise compresses little, so that sizes in the store say how much of it is there.
func noise(size int) string {
	b := make([]byte, size)
	_, _ = rand.Read(b)
	return string(b)
}

func TestSmallSegmentsArePackedAndThenLeftAlone(t *testing.T) {
	inFakeTime(t, func(t *testing.T, w *world) {
		for i := range 3 * smallSegments {
			w.create(fmt.Sprint(i), stream.Creation{Config: stream.Config{RetentionAge: 1e6, RetentionBytes: 1e6, DeleteOnEmpty: 1}})
			w.add(fmt.Sprint(i), "x")
		}
		k := w.keeper()
		k.settle()
		names, _ := w.objects(space)
		require.Len(t, names, 1)
		for range 3 {
			time.Sleep(idleRecheck)
			w.requireAtRest(k)
		}
		require.Empty(t, k.warnings.String())
	})
}

func TestCompactedBlocksKeepTheirSummaries(t *testing.T) {
	inFakeTime(t, func(t *testing.T, w *world) {
		w.create("s", stream.Creation{})
		for i := range 4 {
			_, err := w.log.Append(t.Context(), named("s"), appendOf(segment.Record{
				Headers: segment.AddHeader(nil, event.HeaderType, fmt.Sprint(i)), Body: make([]byte, segment.BlockSize),
			}))
			require.NoError(t, err)
		}
		w.keeper().settle()
		require.Len(t, w.extents(), 1)
		got, err := w.scan(w.view("s"), stream.Range{To: 4, MayMatch: func(s segment.Summary) bool { return s.MayHold(event.TypeTerm([]byte("2"))) }})
		require.NoError(t, err)
		require.Len(t, got, 1)
		require.EqualValues(t, 2, got[0].Seq)
	})
}

func TestAMostlyDeadSegmentIsRewritten(t *testing.T) {
	for name, kill := range map[string]func(w *world){
		"by a delete": func(w *world) { require.NoError(w.t, w.log.Delete(named("large"))) },
		"by a trim":   func(w *world) { w.trim("large", 3) },
	} {
		t.Run(name, func(t *testing.T) {
			inFakeTime(t, func(t *testing.T, w *world) {
				w.create("large", stream.Creation{})
				w.create("small", stream.Creation{})
				w.add("large", noise(500_000), noise(500_000), noise(500_000), noise(500_000))
				w.add("small", "a", "b")
				k := w.keeper()
				k.settle()
				names, before := w.objects(space)
				require.Len(t, names, 1)

				kill(w)
				k.settle()
				_, after := w.objects(space)
				require.Less(t, after, before/3)
				require.Equal(t, []string{"a", "b"}, w.bodies("small"))
				w.requireAtRest(k)
			})
		})
	}
}

func TestDamageIsNeitherCopiedNorDroppedNorWorkedOnForEver(t *testing.T) {
	inFakeTime(t, func(t *testing.T, w *world) {
		w.create("s", stream.Creation{})
		w.add("s", slices.Repeat([]string{"x"}, smallSegments+4)...)
		spoiled, intact := w.extents()[2:smallSegments+2], map[string][]byte{}
		for _, e := range spoiled {
			stored, err := w.store.Get(t.Context(), w.objectOf(e), 0, segment.Whole)
			require.NoError(t, err)
			intact[w.objectOf(e)] = stored
			require.NoError(t, w.store.Put(t.Context(), w.objectOf(e), stored[:len(stored)-1]))
		}
		k := w.keeper()
		k.settle()
		w.requireAtRest(k)
		require.Equal(t, spoiled, w.extents()[1:smallSegments+1])
		require.Contains(t, k.warnings.String(), w.objectOf(spoiled[0]))

		for name, stored := range intact {
			require.NoError(t, w.store.Put(t.Context(), name, stored))
		}
		time.Sleep(idleRecheck)
		k.settle()
		require.Len(t, w.extents(), 1, "what was mended is compacted")
		require.Len(t, w.bodies("s"), smallSegments+4)
	})
}

func TestRetentionRunsOverByAnEighthAtMost(t *testing.T) {
	inFakeTime(t, func(t *testing.T, w *world) {
		const limit = 32 // records, of which one comes every second
		w.create("age", stream.Creation{Config: stream.Config{RetentionAge: limit}})
		w.create("size", stream.Creation{Config: stream.Config{RetentionBytes: limit * 100}})
		k := w.keeper()
		for i := range 3 * limit {
			for _, name := range []string{"age", "size"} {
				w.add(name, strings.Repeat("x", 100))
				k.finish()
				kept := len(w.bodies(name))
				require.GreaterOrEqual(t, kept, min(i+1, limit), name)
				require.LessOrEqual(t, kept, limit+limit/retentionSlices, name)
			}
			time.Sleep(time.Second)
		}
		k.settle()
		require.Empty(t, w.bodies("age"), "age needs no append to act")
	})
}

func TestStreamsGoWithNoRequestWhenTheirTimeIsUp(t *testing.T) {
	inFakeTime(t, func(t *testing.T, w *world) {
		const life = 1000
		w.create("ttl", stream.Creation{Config: stream.Config{TTL: new(int64(life))}})
		w.create("expires", stream.Creation{Config: stream.Config{ExpiresAt: new(time.Now().UnixMilli() + life*1000)}})
		w.create("emptied", stream.Creation{Config: stream.Config{RetentionAge: 1, DeleteOnEmpty: life}})
		w.create("never used", stream.Creation{Config: stream.Config{DeleteOnEmpty: life}})
		w.create("not empty", stream.Creation{Config: stream.Config{DeleteOnEmpty: 1}})
		for _, name := range []string{"ttl", "expires", "emptied", "not empty"} {
			w.add(name, "x")
		}
		k := w.keeper()
		k.settle()
		k.settle()
		require.Len(t, w.keys(state.StreamPrefix), 5)
		k.settle()
		require.Equal(t, []string{state.StreamKey("not empty")}, w.keys(state.StreamPrefix))
		w.trim("not empty", 1)
		k.settle()
		w.requireEmpty()
	})
}

func TestReceiptsGoOnlyOnceTheyHaveRunOut(t *testing.T) {
	inFakeTime(t, func(t *testing.T, w *world) {
		w.create("s", stream.Creation{})
		send := func() stream.Ack {
			a := appendOf(segment.Record{Body: []byte("x")})
			a.Idempotency = &stream.Idempotency{Key: "k"}
			ack, err := w.log.Append(t.Context(), named("s"), a)
			require.NoError(t, err)
			return ack
		}
		k := w.keeper()
		time.Sleep(23 * time.Hour) // the fake clock starts at midnight
		send()
		time.Sleep(24*time.Hour - time.Second)
		k.finish()
		require.True(t, send().Duplicate)
		time.Sleep(2*time.Hour + time.Second)
		k.finish()
		require.Empty(t, w.keys(state.ReceiptPrefix(w.view("s").Number)))
	})
}

func TestALargeNamespaceIsDrainedFreedAndForgotten(t *testing.T) {
	inFakeTime(t, func(t *testing.T, w *world) {
		var creations errgroup.Group
		for i := range 600 {
			creations.Go(func() error {
				_, err := w.log.Create(t.Context(), stream.Ref{Namespace: "doomed", Name: fmt.Sprint(i)},
					stream.Creation{Prepare: appendOf(segment.Record{Body: []byte("x")}).Prepare})
				return err
			})
		}
		require.NoError(t, creations.Wait())
		_, err := w.log.Namespaces().BeginDeletion("doomed")
		require.NoError(t, err)
		k := w.keeper()
		k.settle()
		names, _ := w.objects("doomed")
		require.Empty(t, names)
		for n, err := range w.log.Namespaces().List(t.Context(), "", "") {
			require.NoError(t, err)
			require.Equal(t, space, n.Name)
		}
		w.requireAtRest(k)
	})
}
