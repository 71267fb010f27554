package segment

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func TestIDsCarryTheirTimeAndRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		now := time.UnixMilli(rapid.Int64Range(0, 1<<47-1).Draw(t, "millis"))
		id := NewID(now)
		require.Equal(t, now, id.Time())
		require.False(t, id.Inline())
		require.True(t, NewInlineID(now).Inline())
		require.Equal(t, now, NewInlineID(now).Time())
		require.NotEqual(t, id, NewID(now))
		parsed, err := ParseID(id.Object("ns")[len(ObjectPrefix("ns")):])
		require.NoError(t, err)
		require.Equal(t, id, parsed)
	})
}

func TestLocatorsRoundTripAndRefuseAnotherLength(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		size := rapid.IntRange(1, maxRawSize)
		l := Locator{
			Segment: rapid.Make[ID]().Draw(t, "id"), HeadSize: size.Draw(t, "head"),
			First: BlockRef{At: rapid.Int64Min(0).Draw(t, "at"), Size: size.Draw(t, "size"), RawSize: size.Draw(t, "raw")},
			Skip:  size.Draw(t, "skip") - 1, Blocks: size.Draw(t, "blocks"),
		}
		stored := l.Encode()
		got, err := DecodeLocator(stored)
		require.NoError(t, err)
		require.Equal(t, l, got)

		for n := range len(stored) {
			_, err = DecodeLocator(stored[:n])
			require.ErrorIs(t, err, ErrDamaged)
		}
		_, err = DecodeLocator(append(stored, 0))
		require.ErrorIs(t, err, ErrDamaged)
	})
}

func FuzzDecodeLocator(f *testing.F) {
	f.Add(smallSegment().Runs[0].Encode())
	f.Add([]byte{})
	f.Fuzz(func(t *testing.T, stored []byte) {
		l, err := DecodeLocator(stored)
		if err != nil {
			require.ErrorIs(t, err, ErrDamaged)
			return
		}
		again, err := DecodeLocator(l.Encode())
		require.NoError(t, err)
		require.Equal(t, l, again)
	})
}

func FuzzParseID(f *testing.F) {
	for _, seed := range []string{testID.String(), testID.String() + "00", "probe", ""} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if id, err := ParseID(text); err != nil {
			require.ErrorContains(t, err, "not a segment id")
		} else {
			require.Regexp(t, "^(?i)"+id.String()+"$", text)
		}
	})
}
