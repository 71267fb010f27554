package cache

import (
	"bytes"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/segment"
)

// blocksOf returns a segment with one block for each body, and their places.
func blocksOf(bodies [][]byte) (*segment.Segment, []Place) {
	b := segment.NewBuilder(segment.NewID(time.Now()), nil)
	b.StartRun(len(bodies) * segment.BlockSize)
	for _, body := range bodies {
		b.Add(&segment.Record{Body: body})
	}
	s := b.Finish()
	var places []Place
	for _, e := range s.Directory.Entries {
		places = append(places, Place{Namespace: "ns", Segment: s.ID, HeadSize: s.Directory.HeadSize, Block: e.BlockRef})
	}
	return s, places
}

func noise(blocks int) (bodies [][]byte) {
	random := rand.NewChaCha8([32]byte{})
	for range blocks {
		body := make([]byte, segment.BlockSize)
		_, _ = random.Read(body)
		bodies = append(bodies, body)
	}
	return bodies
}

func requireBodies(t *testing.T, blocks *Blocks, places []Place, bodies [][]byte) {
	t.Helper()
	for i, p := range places {
		block, err := blocks.Block(t.Context(), p)
		require.NoError(t, err)
		require.True(t, bytes.Equal(bodies[i], block.Record(0).Body), "block %d", i)
	}
}

func TestAdjoiningBlocksShareARequest(t *testing.T) {
	blocks, store := newBlocks(t)
	bodies := noise(6)
	s, places := blocksOf(bodies)
	require.NoError(t, store.Put(t.Context(), places[0].Object(), s.Bytes))
	requireBodies(t, blocks, places[2:3], bodies[2:3])

	require.True(t, blocks.PrefetchBlocks(places...))
	require.True(t, blocks.PrefetchBlocks(places...))
	requireBodies(t, blocks, places, bodies)
	require.EqualValues(t, 3, store.gets.Load(), "the cached block, and a run on either side of it")
}

func TestDamageInARunFailsOnlyItsOwnBlock(t *testing.T) {
	blocks, store := newBlocks(t)
	bodies := noise(5)
	s, places := blocksOf(bodies)
	at := func(i int) int { return s.Directory.HeadSize + int(places[i].Block.At) + 10 }
	s.Bytes[at(1)] ^= 1
	require.NoError(t, store.Put(t.Context(), places[0].Object(), s.Bytes[:at(3)]))

	blocks.PrefetchBlocks(places...)
	requireBodies(t, blocks, []Place{places[0], places[2]}, [][]byte{bodies[0], bodies[2]})
	require.EqualValues(t, 1, store.gets.Load())
	for _, i := range []int{1, 3, 4} {
		_, err := blocks.Block(t.Context(), places[i])
		require.ErrorIs(t, err, segment.ErrDamaged, "block %d", i)
	}
}

func TestBlocksComeWithTheirDirectory(t *testing.T) {
	zeros := make([]byte, segment.BlockSize)
	for name, c := range map[string]struct {
		bodies [][]byte
		gets   int
	}{
		"of like sizes":                {noise(4), 1},
		"stored larger than guessed":   {append([][]byte{zeros}, noise(2)...), 3},
		"decoding larger than guessed": {append(noise(1), make([]byte, 8*segment.BlockSize)), 2},
	} {
		t.Run(name, func(t *testing.T) {
			blocks, store := newBlocks(t)
			s, places := blocksOf(c.bodies)
			require.NoError(t, store.Put(t.Context(), places[0].Object(), s.Bytes))
			blocks.PrefetchDirectory(places[0], len(places))
			directory, err := blocks.Directory(t.Context(), places[0])
			require.NoError(t, err)
			require.Len(t, directory.Entries, len(places))
			requireBodies(t, blocks, places, c.bodies)
			require.EqualValues(t, c.gets, store.gets.Load())
		})
	}
}
