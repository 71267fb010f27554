package segment

import (
	"bytes"
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

var testID = ID{1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 1, 0x90, 0, 0, 0, 0}

// plainRecord compares equal whether its parts are nil or empty.
type plainRecord struct {
	Time, LamportGap uint64
	Headers, Body    string
}

func plain(records ...Record) (out []plainRecord) {
	for _, r := range records {
		out = append(out, plainRecord{r.Time, r.LamportGap, string(r.Headers), string(r.Body)})
	}
	return out
}

func noise(size int) []byte {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b) // never fails
	return b
}

// genRuns draws runs whose bodies are mostly small, and otherwise about one of the given sizes.
func genRuns(large ...int) *rapid.Generator[[][]Record] {
	record := rapid.Custom(func(t *rapid.T) Record {
		short := rapid.SliceOfN(rapid.Byte(), 0, 20)
		r := Record{Time: rapid.Uint64().Draw(t, "time"), LamportGap: rapid.Uint64().Draw(t, "gap"), Body: short.Draw(t, "body")}
		for range rapid.IntRange(0, 3).Draw(t, "headers") {
			r.Headers = AddHeader(r.Headers, short.Draw(t, "name"), short.Draw(t, "value"))
		}
		if len(large) > 0 && rapid.IntRange(0, 15).Draw(t, "large") == 7 {
			r.Body = append(r.Body, make([]byte, rapid.SampledFrom(large).Draw(t, "size"))...)
		}
		return r
	})
	return rapid.SliceOfN(rapid.SliceOfN(record, 1, 5), 1, 5)
}

func headerTerms(dst []Term, h Headers) []Term {
	for _, value := range h.All() {
		dst = append(dst, NewTerm('h', value))
	}
	return dst
}

func build(b *Builder, runs ...[]Record) *Segment {
	for _, records := range runs {
		size := 0
		for _, r := range records {
			size += r.Size()
		}
		b.StartRun(size)
		for _, r := range records {
			b.Add(&r)
		}
	}
	return b.Finish()
}

// cut does what a store does with a range.
func cut(object []byte, at int64, size int) []byte {
	object = object[min(at, int64(len(object))):]
	return object[:min(size, len(object))]
}

func recordsOf(b *Block) (records []Record) {
	for i := range b.Len() {
		records = append(records, b.Record(i))
	}
	return records
}

// readRun reads as a frontend does, by range and from the locator alone.
func readRun(object []byte, l Locator, count int) ([]Record, error) {
	entries := []Entry{{BlockRef: l.First}}
	if l.Blocks > 1 {
		d, err := DecodeDirectory(l.Segment, cut(object, 0, l.HeadSize))
		if err != nil {
			return nil, err
		}
		if entries, err = d.Span(l); err != nil {
			return nil, err
		}
	}
	var records []Record
	for _, e := range entries {
		block, err := DecodeBlock(l.Segment, e.BlockRef, cut(object, int64(l.HeadSize)+e.At, e.Size))
		if err != nil {
			return nil, err
		}
		records = append(records, recordsOf(block)...)
	}
	return records[l.Skip : l.Skip+count], nil
}

func TestRunsReadBackFromTheirLocators(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		runs := genRuns(BlockSize/2, BlockSize-30, BlockSize).Draw(t, "runs")
		b, keep := NewBuilder(testID, headerTerms), rapid.Bool().Draw(t, "keep")
		if keep {
			b.KeepBlocks(len(runs), rapid.IntRange(0, 2*BlockSize).Draw(t, "expected"))
		}
		s := build(b, runs...)

		var all, kept []Record
		for i, want := range runs {
			l, err := DecodeLocator(s.Runs[i].Encode())
			require.NoError(t, err)
			got, err := readRun(s.Bytes, l, len(want))
			require.NoError(t, err)
			require.Equal(t, plain(want...), plain(got...))
			all = append(all, want...)
		}
		for i, block := range s.Blocks {
			require.Equal(t, s.Directory.Entries[i].Records, block.Len())
			kept = append(kept, recordsOf(block)...)
		}
		if keep {
			require.Equal(t, plain(all...), plain(kept...))
		}
	})
}

func TestSmallRunsShareABlockAndAreNotSplit(t *testing.T) {
	run := []Record{{Body: make([]byte, BlockSize/5)}, {Body: make([]byte, BlockSize/5)}}
	s := build(NewBuilder(testID, nil), run, run, run)

	require.Len(t, s.Directory.Entries, 2)
	require.Equal(t, s.Runs[0].First, s.Runs[1].First)
	for i, skip := range []int{0, 2, 0} {
		require.Equal(t, skip, s.Runs[i].Skip)
		require.Equal(t, 1, s.Runs[i].Blocks)
	}
}

func TestARecordMayBeLargerThanTheCompressionWindow(t *testing.T) {
	body := noise(5 * BlockSize)
	s := build(NewBuilder(testID, nil), []Record{{Body: body}, {Body: []byte("next")}})

	got, err := readRun(s.Bytes, s.Runs[0], 2)
	require.NoError(t, err)
	require.True(t, bytes.Equal(body, got[0].Body))
	require.Equal(t, "next", string(got[1].Body))
}

func FuzzRecordRoundTrip(f *testing.F) {
	f.Add(uint64(0), uint64(0), []byte{}, []byte{}, []byte{})
	f.Add(^uint64(0), uint64(7), []byte("type"), []byte("order"), []byte(`{"n":1}`))
	f.Fuzz(func(t *testing.T, time, gap uint64, name, value, body []byte) {
		want := Record{Time: time, LamportGap: gap, Headers: AddHeader(nil, name, value), Body: body}
		s := build(NewBuilder(testID, headerTerms), []Record{want})
		got, err := readRun(s.Bytes, s.Runs[0], 1)
		require.NoError(t, err)
		require.Equal(t, plain(want), plain(got...))
		require.True(t, s.Directory.Entries[0].Summary.MayHold(NewTerm('h', value)))
	})
}
