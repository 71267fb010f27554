package index

import (
	"bytes"
	"encoding/binary"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func TestLogsRoundTripAndRefuseAnotherLength(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want := rapid.Make[Log]().Draw(t, "log")
		got, err := decodeLog(want.encode())
		require.NoError(t, err)
		require.Equal(t, want, got)
		_, err = decodeLog(want.encode()[:rapid.IntRange(1, logSize-1).Draw(t, "size")])
		require.Error(t, err)
	})
}

func TestExtentsRoundTripAndSortByLogThenEnd(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		a, b := rapid.Make[Extent]().Draw(t, "a"), rapid.Make[Extent]().Draw(t, "b")
		log := rapid.Uint64Max(1<<64-2).Draw(t, "log")
		a.Log = log
		got, err := ExtentRange{Onward: true}.decode(a.encode(log))
		require.NoError(t, err)
		require.Equal(t, a, got)
		require.Negative(t, bytes.Compare(a.encode(log), b.encode(log+1)))
		if a.End() != b.End() {
			require.Equal(t, a.End() < b.End(), bytes.Compare(a.encode(log), b.encode(log)) < 0)
		}
	})
}

func TestChangesRoundTripAndRefuseACutWrite(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want := rapid.Make[Change]().Draw(t, "change")
		for i, w := range want.Writes {
			want.Writes[i] = Write{w.Kind, orNil(w.Key), orNil(w.Value)}
		}
		want.Writes = orNil(want.Writes)
		stored := want.Encode()
		got, err := DecodeChange(stored)
		require.NoError(t, err)
		require.Equal(t, want, got)
		_, err = DecodeChange(stored[:len(stored)-rapid.IntRange(1, 8).Draw(t, "cut")])
		require.ErrorIs(t, err, errMalformedChange)
	})
}

func TestNoticesRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want := rapid.Make[Notice]().Draw(t, "notice")
		stored := append(appendUints(nil, want.Commit), noticeBody(want.Namespace, want.Logs)...)
		require.Equal(t, want, decodeNotice(stored))
		require.Zero(t, decodeNotice(stored[:len(stored)-1]))
	})
}

// fuzzCodec checks that whatever a decoder accepts encodes to the same bytes.
func fuzzCodec(f *testing.F, seed []byte, recode func([]byte) ([]byte, error)) {
	f.Add(seed)
	f.Add(seed[:len(seed)/2])
	f.Add([]byte{})
	f.Fuzz(func(t *testing.T, stored []byte) {
		if again, err := recode(stored); err != nil {
			require.ErrorContains(t, err, "malformed")
		} else {
			require.Equal(t, string(stored), string(again))
		}
	})
}

func FuzzDecodeLog(f *testing.F) {
	fuzzCodec(f, Log{1, 2, 3, 4, 5}.encode(), func(b []byte) ([]byte, error) {
		l, err := decodeLog(b)
		if len(b) == 0 && l == (Log{}) {
			return nil, err // an absent log
		}
		return l.encode(), err
	})
}

func FuzzDecodeExtent(f *testing.F) {
	fuzzCodec(f, (&Extent{Run: records(2)}).encode(1), func(b []byte) ([]byte, error) {
		e, err := decodeExtent(b)
		if err != nil {
			return nil, err
		}
		return e.encode(binary.BigEndian.Uint64(b)), nil
	})
}

func FuzzDecodeReceipt(f *testing.F) {
	fuzzCodec(f, append(Position{1, 2, 3}.appendTo(nil), "note"...), func(b []byte) ([]byte, error) {
		p, note, err := DecodeReceipt(b)
		return append(p.appendTo(nil), note...), err
	})
}

func FuzzDecodeChange(f *testing.F) {
	fuzzCodec(f, Change{1, 2, []Write{{WritePut, []byte("k"), []byte("v")}}}.Encode(), func(b []byte) ([]byte, error) {
		c, err := DecodeChange(b)
		return c.Encode(), err
	})
}

func FuzzDecodeNotice(f *testing.F) {
	fuzzCodec(f, append(appendUints(nil, 1), noticeBody("ns", []uint64{2})...), func(b []byte) ([]byte, error) {
		if n := decodeNotice(b); n.Namespace != "" {
			return append(appendUints(nil, n.Commit), noticeBody(n.Namespace, n.Logs)...), nil
		}
		return b, nil // followers look again
	})
}

func FuzzDecodeReply(f *testing.F) {
	txns := []Txn{{}, {Guards: []Guard{Equal("k", nil), TailIs(1, 0)}}, {After: 2}}
	reply := Position{1, 2, 3}.appendTo(append(appendUints(nil, 7, 8, 6), 'A'))
	reply = append(appendSized(appendSized(append(reply, 'C'), sealValue("k", []byte("v"))), sealValue(logKey(1), Log{Next: 4}.encode())), 'S')
	for size := range len(reply) + 1 {
		f.Add(reply[:size])
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		result, _, err := decodeReply(b, txns)
		if err != nil {
			require.Regexp(t, "malformed|checksum", err.Error())
			require.NotEqual(t, reply, b)
			return
		}
		require.False(t, len(b) < len(reply) && bytes.HasPrefix(reply, b), "accepted a cut reply")
		for _, o := range result.Outcomes {
			require.Contains(t, []Status{Applied, Conflict, Skipped, TooOld}, o.Status)
		}
	})
}
