package state

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/segment"
)

// Stored indexes hold these, so a change here is a change of format.
func TestKeysHaveTheirDocumentedForm(t *testing.T) {
	const n, number = 0x0102, "\x00\x00\x00\x00\x00\x00\x01\x02"
	require.Equal(t, "Sa/{b}", StreamKey("a/{b}"))
	require.Equal(t, "Kid", AccessKey("id"))
	require.Equal(t, "Qteam/a/b", LimitKey("team", "a/b"))
	require.Equal(t, "Nteam", RegisterKey("team"))
	require.Equal(t, "D"+number+"k", CreationKey(n))
	require.Equal(t, "n"+number, NameKey(n))
	require.Equal(t, "T"+number+"a/b", QueryableKey(n, "a/b"))
	stream, name := SplitQueryableKey(QueryableKey(n, "a/b"))
	require.Equal(t, []any{uint64(n), "a/b"}, []any{stream, name})
	require.Equal(t, "R"+number, RemovedKey(n))
	require.Equal(t, "D"+number, DependentPrefix(n))
	require.Equal(t, "D"+number+"pw", ProducerKey(n, "w"))
	require.Equal(t, "D"+number+"w", WriterSeqKey(n))
	require.Equal(t, "D"+number+"gbilling", GroupKey(n, "billing"))
	require.Equal(t, "D"+number+"c", GroupCountKey(n))
	require.Equal(t, "D"+number+"mbilling\x00a", MemberKey(n, "billing", "a"))
}

func FuzzKeysRoundTrip(f *testing.F) {
	f.Add([]byte("0123456789abcdef"), uint64(1<<63), "a/\x00b")
	f.Fuzz(func(t *testing.T, random []byte, number uint64, name string) {
		var id segment.ID
		copy(id[:], random)
		require.Equal(t, id, ParseSegmentKey(InlineKey(id)))
		stream, split := SplitQueryableKey(QueryableKey(number, name))
		require.Equal(t, []any{number, name}, []any{stream, split})
	})
}
