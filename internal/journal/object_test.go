package journal

import (
	"bytes"
	"crypto/rand"
	"errors"
	"io/fs"
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/segment"
)

func TestObjectsRoundTripAndShowAnyDamage(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		content := rapid.SliceOfN(rapid.Byte(), 1, 300).Draw(t, "content")
		stored := encodeObject("a", content)
		got, err := decodeObject("a", stored)
		require.NoError(t, err)
		require.Equal(t, content, got)

		_, err = decodeObject("b", stored)
		require.ErrorIs(t, err, segment.ErrDamaged, "under another name")
		_, err = decodeObject("a", stored[:rapid.IntRange(0, len(stored)-1).Draw(t, "cut")])
		require.ErrorIs(t, err, segment.ErrDamaged)
		bit := rapid.IntRange(0, 8*len(stored)-1).Draw(t, "bit")
		stored[bit/8] ^= 1 << (bit % 8)
		_, err = decodeObject("a", stored)
		require.True(t, errors.Is(err, segment.ErrDamaged) || errors.Is(err, segment.ErrNewerFormat), "%v", err)
	})
}

func TestANewerObjectIsRefusedAsSuch(t *testing.T) {
	stored := encodeObject("a", []byte("x"))
	stored[len(magic)] = Version + 1
	_, err := decodeObject("a", stored)
	require.ErrorIs(t, err, segment.ErrNewerFormat)
}

// The journal holds the index's values, and an empty Redis has no version to warn an earlier release of them.
func TestTheVersionRisesWithThatOfTheIndex(t *testing.T) {
	indexVersions := map[int]int{1: 1, 2: 2} // by journal version
	require.Equal(t, indexVersions[Version], index.Version)
}

func TestNamesRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		entry := rapid.Make[entryName]().Draw(t, "entry")
		if entry.Last = entry.First; rapid.Bool().Draw(t, "range") {
			entry.Slot, entry.Last = 0, rapid.Uint64().Draw(t, "last")
		}
		gotEntry, ok := parseEntryName(entry.in(ns)[len(entryDir(ns)):])
		require.True(t, ok)
		require.Equal(t, entry, gotEntry)

		checkpoint := rapid.Make[checkpointName]().Draw(t, "checkpoint")
		gotCheckpoint, ok := parseCheckpointName(checkpoint.in(ns)[len(checkpointDir(ns)):])
		require.True(t, ok)
		require.Equal(t, checkpoint, gotCheckpoint)

		gotMark, ok := parseHistoryName(fenceName(ns, entry.History)[len(historyDir(ns)):])
		require.True(t, ok)
		require.Equal(t, historyMark{entry.History, kindFence}, gotMark)
	})
}

func TestTermsRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want := terms{time.Duration(rapid.IntRange(0, 1e6).Draw(t, "keep")) * time.Millisecond, rapid.Bool().Draw(t, "conditional")}
		require.Equal(t, want, termsOfToken("@ID/"+kindClaim+"-"+rand.Text()+"-"+want.String()))
	})
	require.Zero(t, termsOfClaim(kindClaim+"-"+rand.Text()), "as in version 1")
}

func TestSlotsRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want := slotContent{slotHeader: rapid.Make[slotHeader]().Draw(t, "header")}
		var encoded [][]byte
		for _, commit := range rapid.SliceOfN(rapid.Uint64(), 0, 4).Draw(t, "commits") {
			change := index.Change{Commit: commit, Writes: []index.Write{{Kind: index.WriteDelete, Key: []byte("k")}}}
			want.changes, encoded = append(want.changes, change), append(encoded, change.Encode())
		}
		got, err := decodeSlot(encodeSlot(want.slotHeader, encoded))
		require.NoError(t, err)
		require.Equal(t, want, got)
	})
}

func FuzzSlot(f *testing.F) {
	f.Add(encodeSlot(slotHeader{1, 2, 3, 4}, [][]byte{index.Change{Commit: 3}.Encode()}))
	f.Fuzz(func(t *testing.T, b []byte) {
		slot, err := decodeSlot(b)
		if err != nil {
			require.ErrorIs(t, err, segment.ErrDamaged)
			return
		}
		var stored [][]byte
		for _, c := range slot.changes {
			stored = append(stored, c.Encode())
		}
		require.Equal(t, b, encodeSlot(slot.slotHeader, stored))
	})
}

func FuzzObject(f *testing.F) {
	change := index.Change{Commit: 1, Writes: []index.Write{{Kind: index.WritePut, Key: []byte("k"), Value: []byte("v")}}}
	f.Add(joinChanges([][]byte{change.Encode()}))
	f.Add(encodeObject("a", []byte("{}")))
	f.Fuzz(func(t *testing.T, b []byte) {
		if _, err := decodeObject("a", b); err != nil {
			require.True(t, errors.Is(err, segment.ErrDamaged) || errors.Is(err, segment.ErrNewerFormat), "%v", err)
		}
		changes, err := splitChanges(b)
		if err != nil {
			return
		}
		var stored [][]byte
		for _, c := range changes {
			stored = append(stored, c.Encode())
		}
		require.True(t, bytes.Equal(b, joinChanges(stored)))
	})
}

func FuzzNames(f *testing.F) {
	f.Add(rangeName(1, 2, 3).in("")[len(entryDir("")):])
	f.Add(slotName(1, 2, 3).in("")[len(entryDir("")):])
	f.Add("claim-ABC-120000-sealed")
	f.Fuzz(func(t *testing.T, base string) {
		if e, ok := parseEntryName(base); ok {
			require.Equal(t, entryDir(ns)+base, e.in(ns))
		}
		if c, ok := parseCheckpointName(base); ok {
			require.Equal(t, checkpointDir(ns)+base, c.in(ns))
		}
		parseHistoryName(base)
		termsOfClaim(base)
	})
}

// The golden bucket has a checkpoint in its first history, and commits in that and in two later ones.
func TestAVersion1JournalStillRecovers(t *testing.T) {
	s, golden := newSite(t), os.DirFS("testdata/version1")
	require.NoError(t, fs.WalkDir(golden, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		stored, err := fs.ReadFile(golden, name)
		return errors.Join(err, s.store.Put(t.Context(), name, stored))
	}))
	require.Equal(t, numbered(0, 6), s.open(AckJournal).labels())
}
