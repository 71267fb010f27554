package segment

import (
	"bytes"
	"encoding/binary"
	"errors"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

// readAll decodes every part of a segment.
func readAll(id ID, object []byte) (records []Record, err error) {
	d, err := DecodeDirectory(id, object)
	if err != nil {
		return nil, err
	}
	for _, e := range d.Entries {
		block, err := DecodeBlock(id, e.BlockRef, cut(object, int64(d.HeadSize)+e.At, e.Size))
		if err != nil {
			return nil, err
		}
		records = append(records, recordsOf(block)...)
	}
	return records, nil
}

func requireRefused(t require.TestingT, err error) {
	require.True(t, errors.Is(err, ErrDamaged) || errors.Is(err, ErrNewerFormat), "got %v", err)
}

func sealed(part []byte) []byte {
	return binary.BigEndian.AppendUint32(slices.Clip(part), checksum(testID, 0, part))
}

func sealedHead(directory []byte) []byte {
	return sealed(append(binary.BigEndian.AppendUint32([]byte(magic+"\x01"), uint32(len(directory))), directory...))
}

func smallSegment() *Segment {
	return build(NewBuilder(testID, headerTerms),
		[]Record{{Time: 1, Headers: AddHeader(nil, "tag", "red"), Body: []byte("one")}, {Time: 2, Body: []byte("two")}})
}

func TestEveryFlippedBitAndTruncationIsRefused(t *testing.T) {
	object := smallSegment().Bytes
	for bit := range 8 * len(object) {
		flipped := bytes.Clone(object)
		flipped[bit/8] ^= 1 << (bit % 8)
		_, err := readAll(testID, flipped)
		requireRefused(t, err)
	}
	for size := range len(object) {
		_, err := readAll(testID, object[:size])
		require.ErrorIs(t, err, ErrDamaged)
	}
}

func TestDamageNeverGivesWrongRecords(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		runs := genRuns(BlockSize).Draw(t, "runs")
		s := build(NewBuilder(testID, headerTerms), runs...)
		object, at := s.Bytes, rapid.IntRange(0, len(s.Bytes)-1).Draw(t, "at")
		if rapid.Bool().Draw(t, "fromEnd") { // rapid favours small numbers
			at = len(object) - 1 - at
		}
		if rapid.Bool().Draw(t, "truncate") {
			object = object[:at]
		} else {
			object[at] ^= 1 << rapid.IntRange(0, 7).Draw(t, "bit")
		}

		_, err := readAll(testID, object)
		requireRefused(t, err)
		for i, want := range runs {
			if got, err := readRun(object, s.Runs[i], len(want)); err != nil {
				requireRefused(t, err)
			} else {
				require.Equal(t, plain(want...), plain(got...))
			}
		}
	})
}

func TestPartsFromElsewhereAreRefused(t *testing.T) {
	run := []Record{{Body: make([]byte, BlockSize)}}
	s := build(NewBuilder(testID, nil), run, run)
	first, second := s.Runs[0].First, s.Runs[1].First
	require.Equal(t, first.Size, second.Size, "only the checksum may tell the blocks apart")
	stored, otherID := cut(s.Bytes, int64(s.Directory.HeadSize), first.Size), ID{9}

	_, err := DecodeBlock(testID, first, stored)
	require.NoError(t, err)
	_, err = DecodeBlock(testID, second, stored)
	require.ErrorIs(t, err, ErrDamaged)
	_, err = DecodeBlock(otherID, first, stored)
	require.ErrorIs(t, err, ErrDamaged)
	_, err = DecodeDirectory(otherID, s.Bytes)
	require.ErrorIs(t, err, ErrDamaged)
}

func TestAWrongRawSizeIsRefused(t *testing.T) {
	s := smallSegment()
	ref := s.Runs[0].First
	for _, size := range []int{0, ref.RawSize - 1, ref.RawSize + 1, maxRawSize + 1} {
		_, err := DecodeBlock(testID, BlockRef{Size: ref.Size, RawSize: size}, s.Bytes[s.Directory.HeadSize:])
		require.ErrorIs(t, err, ErrDamaged, "raw size %d", size)
	}
}

func TestANewerVersionIsRefusedByName(t *testing.T) {
	_, headErr := DecodeDirectory(testID, []byte(magic+"\x02 laid out in some new way"))
	block := sealed([]byte("\x02 compressed in some new way"))
	_, blockErr := DecodeBlock(testID, BlockRef{Size: len(block)}, block)
	for _, err := range []error{headErr, blockErr} {
		require.ErrorIs(t, err, ErrNewerFormat)
		require.NotErrorIs(t, err, ErrDamaged)
		require.ErrorContains(t, err, "version 2")
	}
}

func TestSpanRefusesBlocksThatTheDirectoryLacks(t *testing.T) {
	d := smallSegment().Directory
	for _, l := range []Locator{{Blocks: 2}, {First: BlockRef{At: 1}, Blocks: 1}} {
		_, err := d.Span(l)
		require.ErrorIs(t, err, ErrDamaged)
	}
}

func FuzzDecodeSegment(f *testing.F) {
	s := smallSegment()
	want, err := readAll(testID, s.Bytes)
	require.NoError(f, err)
	f.Add(s.Bytes)
	f.Add([]byte(magic))
	f.Fuzz(func(t *testing.T, object []byte) {
		if got, err := readAll(testID, object); err != nil {
			requireRefused(t, err)
		} else {
			require.Equal(t, plain(want...), plain(got...))
		}
	})
}

// The targets below give their input a valid checksum, to reach the parsers behind it.

func FuzzDecodeDirectory(f *testing.F) {
	s := smallSegment()
	f.Add(s.Bytes[headPrefix : s.Directory.HeadSize-crcSize])
	f.Add([]byte{0xff, 0xff, 0xff, 0xff, 0x0f})
	f.Fuzz(func(t *testing.T, directory []byte) {
		d, err := DecodeDirectory(testID, sealedHead(directory))
		if err != nil {
			require.ErrorIs(t, err, ErrDamaged)
			return
		}
		again, err := DecodeDirectory(testID, encodeHead(testID, d.Entries))
		require.NoError(t, err)
		require.Equal(t, d.Entries, again.Entries)
	})
}

func FuzzDecodeBlock(f *testing.F) {
	raw := (&Record{Time: 1, Body: []byte("one")}).appendTo(nil)
	f.Add(raw, true)
	f.Add(raw[:len(raw)-1], true)
	f.Add(encoder().EncodeAll(raw, nil), false)
	f.Fuzz(func(t *testing.T, content []byte, compress bool) {
		rawSize := len(raw)
		if compress {
			content, rawSize = encoder().EncodeAll(content, nil), len(content)
		}
		stored := sealed(append([]byte{Version}, content...))
		block, err := DecodeBlock(testID, BlockRef{Size: len(stored), RawSize: rawSize}, stored)
		if err != nil {
			require.ErrorIs(t, err, ErrDamaged)
			return
		}
		size := 0
		for _, r := range recordsOf(block) {
			size += len(r.appendTo(nil))
		}
		require.LessOrEqual(t, size, rawSize)
	})
}
