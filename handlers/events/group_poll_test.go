package events

import (
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/group"
	"github.com/millrace-streams/millrace/internal/seal"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/internal/stream"
)

func receiptServer(t testing.TB) *server {
	ix, err := index.OpenEmbedded(filepath.Join(t.TempDir(), "index.db"))
	require.NoError(t, err)
	t.Cleanup(func() { ix.Close() })
	return &server{Services: Services{Sealer: seal.New(state.New(ix, 1<<20, time.Minute))}}
}

func TestGroupCursorOpensOnlyForItsMemberAndInTime(t *testing.T) {
	s, now := receiptServer(t), time.Unix(1_800_000_000, 0)
	name := rapid.StringOfN(rapid.RuneFrom([]rune(`a "`)), 1, 2, -1)
	holder := func(t *rapid.T) (*stream.View, group.Caller) {
		v := &stream.View{Stream: &stream.Stream{Number: rapid.Uint64Range(1, 2).Draw(t, "stream")}}
		return v, group.Caller{Group: name.Draw(t, "group"), Member: name.Draw(t, "member")}
	}
	rapid.Check(t, func(t *rapid.T) {
		receipt := rapid.Make[group.Receipt]().Draw(t, "receipt")
		v, caller := holder(t)
		token, err := s.sealReceipt(receipt, v, caller, now)
		require.NoError(t, err)
		opened, err := s.openReceipt(token, v, caller, now.Add(cursorLife))
		require.NoError(t, err)
		require.Equal(t, receipt, *opened)

		_, err = s.openReceipt(token, v, caller, now.Add(cursorLife+time.Second))
		require.ErrorContains(t, err, "expired")
		otherView, other := holder(t)
		_, err = s.openReceipt(token, otherView, other, now)
		require.Equal(t, otherView.Number != v.Number || other != caller, fault.Is(err, fault.Invalid))
	})
}

func FuzzGroupCursor(f *testing.F) {
	s, v := receiptServer(f), &stream.View{Stream: &stream.Stream{}}
	for _, seed := range []string{"", noBatch, "AQ", "AQAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA", "\xff"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, token string) {
		_, err := s.openReceipt(token, v, group.Caller{}, time.Now())
		require.Equal(t, token != "" && token != noBatch, fault.Is(err, fault.Invalid))
	})
}
