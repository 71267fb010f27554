package index

import (
	"bytes"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/millrace-streams/millrace/test/testenv"
)

func flipped(t *rapid.T, b []byte) []byte {
	b, bit := bytes.Clone(b), rapid.IntRange(0, 8*len(b)-1).Draw(t, "bit")
	b[bit/8] ^= 1 << (bit % 8)
	return b
}

func TestAFlippedBitInAValueOrItsKeyFailsTheChecksum(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		key, value := rapid.StringN(1, 20, -1).Draw(t, "key"), rapid.SliceOfN(rapid.Byte(), 1, 60).Draw(t, "value")
		if rapid.Bool().Draw(t, "log") {
			key, value = logKey(rapid.Uint64().Draw(t, "number")), rapid.Make[Log]().Draw(t, "state").encode()
		}
		stored := sealValue(key, value)
		got, err := checksummed.value(key, stored)
		require.NoError(t, err)
		require.Equal(t, value, got)
		_, err = checksummed.value(key, flipped(t, stored))
		require.ErrorIs(t, err, ErrDamaged)
		_, err = checksummed.value(string(flipped(t, []byte(key))), stored)
		require.ErrorIs(t, err, ErrDamaged)
	})
}

func TestAFlippedBitInAnExtentFailsTheChecksum(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		e := rapid.Make[Extent]().Draw(t, "extent")
		stored := sealExtent(e.encode(e.Log))
		got, err := ExtentRange{Onward: true}.read(checksummed, stored)
		require.NoError(t, err)
		require.Equal(t, e.encode(e.Log), got.encode(got.Log))
		_, err = checksummed.extent(flipped(t, stored))
		require.ErrorIs(t, err, ErrDamaged)
	})
}

func FuzzStoredChange(f *testing.F) {
	f.Add(Change{1, 2, []Write{Write{WritePut, []byte("k"), []byte("v")}.sealed(), Write{Kind: WriteAddExtent, Key: new(Extent).encode(1)}.sealed()}}.Encode())
	f.Fuzz(func(t *testing.T, stored []byte) {
		c, err := checksummed.change(stored)
		if err != nil {
			require.ErrorIs(t, err, ErrDamaged)
			return
		}
		_ = NewImage().Apply(c) // which may refuse it, and must not panic
		for i := range c.Writes {
			c.Writes[i] = c.Writes[i].sealed()
		}
		require.Equal(t, stored, c.Encode())
	})
}

func TestAFullRedisLetsEssentialTransactionsThrough(t *testing.T) {
	server := testenv.StartRedis(t)
	s := space{t, openRedis(t, server.URL), "ns"}
	s.do(put("old", "x"))
	require.NoError(t, server.Client().ConfigSet(t.Context(), "maxmemory", "1").Err())
	var statuses []Status
	for _, o := range s.commit(
		Txn{Ops: []Op{put("new", "x")}},
		Txn{After: 1, Essential: true, Ops: []Op{put("behind", "x")}},
		Txn{Guards: []Guard{Equal("old", nil)}, Ops: []Op{put("old", "y")}},
		Txn{Essential: true, Ops: []Op{Delete("old"), put("mark", "x")}},
	).Outcomes {
		statuses = append(statuses, o.Status)
	}
	require.Equal(t, []Status{Full, Skipped, Conflict, Applied}, statuses)
	require.Equal(t, [][]byte{nil, nil, nil, []byte("x")}, s.read(Query{Keys: []string{"new", "behind", "old", "mark"}}).Values)
}

func TestTheWritesBetweenTwoImagesTurnOneIntoTheOther(t *testing.T) {
	draw := func(t *rapid.T) *Image {
		m, small := NewImage(), rapid.Uint64Range(1, 4)
		for range rapid.IntRange(0, 12).Draw(t, "size") {
			m.Values[string(rune('a'+small.Draw(t, "key")))] = []byte{byte(small.Draw(t, "value"))}
			m.Logs[small.Draw(t, "log")] = Log{Next: small.Draw(t, "next")}
			m.Add(Extent{Log: small.Draw(t, "log"), Position: Position{First: small.Draw(t, "first")}, Run: records(small.Draw(t, "count"))})
		}
		return m
	}
	rapid.Check(t, func(t *rapid.T) {
		older, newer := draw(t), draw(t)
		require.NoError(t, older.Apply(Change{Writes: slices.Collect(newer.Writes(older))}))
		require.Equal(t, newer, older)
		require.Empty(t, slices.Collect(newer.Writes(older)))
	})
}
