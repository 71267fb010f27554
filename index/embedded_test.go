package index

import (
	"bytes"
	"compress/gzip"
	"io"
	"math"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
	bolt "go.etcd.io/bbolt"
)

func openEmbedded(t *testing.T, path string) *Embedded {
	t.Helper()
	e, err := OpenEmbedded(path)
	require.NoError(t, err)
	t.Cleanup(func() { e.Close() })
	return e
}

// writeSample made testdata/version1.index.gz. Never rewrite that file: add one for each new version.
func writeSample(s space) {
	s.do(put("Ab", "listed"), put("A", "deleted"), Append(1, records(2)))
	s.do(Append(1, Run{Count: 3, Bytes: 5, MaxTime: math.MaxUint64, Arrived: 9, Locator: []byte{0xff}}), Receipt("plain", []byte("note")))
	s.do(Delete("A"), Trim(1, 2), DropExtents(1, 0, 2))
}

func requireSample(s space) {
	want := newModel()
	want.commit = 3
	want.values = map[string][]byte{"Ab": []byte("listed"), "plain": append(appendUints(nil, 2, 2, 0), "note"...)}
	want.logs[1] = Log{Next: 5, Start: 2, Bytes: 25, Time: math.MaxUint64, Arrived: 9}
	want.extents[1] = []Extent{{Position: Position{First: 2, Lamport: 2}, Run: Run{3, 5, math.MaxUint64, 9, []byte{0xff}}, Before: 20}}
	require.Equal(s, want.answer(everything()), normalised(s.read(everything())))

	changes, err := s.index.Changes(s.Context(), s.name, 0, 9)
	require.NoError(s, err)
	replayed := newModel()
	for _, c := range changes {
		replayed.replay(s, c)
	}
	require.Equal(s, want.answer(everything()), replayed.answer(everything()))

	require.Equal(s, Result{Commit: 4, Outcomes: []Outcome{{Status: Applied, Position: Position{5, 5, math.MaxUint64}}}},
		s.commit(Txn{Ops: []Op{Append(1, records(1))}}))
}

func TestAFileIsLockedUntilClosedAndThenReopens(t *testing.T) {
	path := filepath.Join(t.TempDir(), "index")
	first := openEmbedded(t, path)
	writeSample(space{t, first, "ns"})

	_, err := OpenEmbedded(path)
	require.ErrorIs(t, err, ErrInUse)
	require.ErrorContains(t, err, path)

	require.NoError(t, first.Close())
	requireSample(space{t, openEmbedded(t, path), "ns"})
}

func TestVersion1FileStillOpens(t *testing.T) {
	packed, err := os.ReadFile("testdata/version1.index.gz")
	require.NoError(t, err)
	r, err := gzip.NewReader(bytes.NewReader(packed))
	require.NoError(t, err)
	file, err := io.ReadAll(r)
	require.NoError(t, err)
	path := filepath.Join(t.TempDir(), "index")
	require.NoError(t, os.WriteFile(path, file, 0o600))

	requireSample(space{t, openEmbedded(t, path), "ns"})
}

func TestAFileOfAnotherVersionIsRefusedAndLeftAlone(t *testing.T) {
	for cause, version := range map[string][]byte{
		"newer format: index version 3": appendUints(nil, Version+1),
		"malformed index version":       {1},
	} {
		path := filepath.Join(t.TempDir(), "index")
		e := openEmbedded(t, path)
		require.NoError(t, e.db.Update(func(tx *bolt.Tx) error { return tx.Bucket(formatBucket).Put(versionName, version) }))
		require.NoError(t, e.Close())
		before, err := os.ReadFile(path)
		require.NoError(t, err)

		_, err = OpenEmbedded(path)
		require.ErrorContains(t, err, cause)
		after, err := os.ReadFile(path)
		require.NoError(t, err)
		require.True(t, bytes.Equal(before, after))
	}
}

func TestAFileThatIsNoIndexIsRefusedByName(t *testing.T) {
	path := filepath.Join(t.TempDir(), "index")
	require.NoError(t, os.WriteFile(path, bytes.Repeat([]byte("text\n"), 10_000), 0o600))
	_, err := OpenEmbedded(path)
	require.ErrorContains(t, err, path)
}
