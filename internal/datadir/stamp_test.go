package datadir

import (
	"os"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/test/seed"
)

func TestMain(m *testing.M) { os.Exit(seed.Run(m)) }

func TestAStampIsReadWholeOrNotAtAll(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		origin := index.Origin{ID: rapid.StringMatching(`[A-Z2-7]{26}`).Draw(t, "id"), Commits: rapid.Uint64().Draw(t, "commits")}
		want := stamp{stampVersion, origin, rapid.Int64().Draw(t, "time")}
		stored := want.encode()
		require.Len(t, stored, stampSize)
		got, err := parseStamp(stored)
		require.NoError(t, err)
		require.Equal(t, want, got)

		bit := rapid.IntRange(0, 8*len(stored)-1).Draw(t, "bit")
		stored[bit/8] ^= 1 << (bit % 8)
		got, err = parseStamp(stored)
		require.NoError(t, err)
		require.Zero(t, got)
	})
}

func TestANewerStampIsRefused(t *testing.T) {
	_, err := parseStamp(stamp{Version: stampVersion + 1}.encode())
	require.ErrorIs(t, err, index.ErrNewerFormat)
}

func FuzzParseStamp(f *testing.F) {
	f.Add(stamp{stampVersion, index.Origin{ID: "A", Commits: 2}, 3}.encode())
	f.Fuzz(func(t *testing.T, stored []byte) {
		s, err := parseStamp(stored)
		if err != nil {
			require.ErrorIs(t, err, index.ErrNewerFormat)
			return
		}
		again, err := parseStamp(s.encode())
		require.NoError(t, err)
		require.Equal(t, s, again)
	})
}
