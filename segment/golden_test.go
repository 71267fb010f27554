package segment

import (
	"bytes"
	"encoding/hex"
	"math"
	"os"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

// goldenRuns is what testdata/version1.segment holds. Never rewrite that file: add one for each new version.
func goldenRuns() [][]Record {
	return [][]Record{
		{
			{Time: 1_700_000_000_000, Headers: AddHeader(AddHeader(nil, "tag", "red"), "tag", "blue"), Body: []byte(`{"n":1}`)},
			{Time: math.MaxUint64, LamportGap: 300},
		},
		{
			{Body: bytes.Repeat([]byte("millrace"), 40_000)},
			{Headers: AddHeader(nil, "\x00", "green"), Body: []byte{0, 0xff}},
		},
	}
}

var goldenLocators = []string{
	"0102030405060708090a019000000000008701b5c4132d0001",
	"0102030405060708090a019000000000008701b5c4132d0202",
}

func TestVersion1SegmentStillOpens(t *testing.T) {
	object, err := os.ReadFile("testdata/version1.segment")
	require.NoError(t, err)
	all, err := readAll(testID, object)
	require.NoError(t, err)
	require.Equal(t, plain(slices.Concat(goldenRuns()...)...), plain(all...))

	for i, want := range goldenRuns() {
		stored, err := hex.DecodeString(goldenLocators[i])
		require.NoError(t, err)
		l, err := DecodeLocator(stored)
		require.NoError(t, err)
		got, err := readRun(object, l, len(want))
		require.NoError(t, err)
		require.Equal(t, plain(want...), plain(got...))
	}

	d, err := DecodeDirectory(testID, object)
	require.NoError(t, err)
	for block, value := range []string{"red", "green"} {
		require.True(t, d.Entries[block].Summary.MayHold(NewTerm('h', []byte(value))))
		require.False(t, d.Entries[1-block].Summary.MayHold(NewTerm('h', []byte(value))))
	}
}
