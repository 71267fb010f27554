package stream

import (
	"bytes"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/millrace-streams/millrace/segment"
)

func TestAManifestGivesBackEachRun(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		compacted := rapid.Bool().Draw(t, "compacted")
		b := segment.NewBuilder(segment.NewID(time.Now()), nil)
		runs := make([]Upload, rapid.IntRange(1, 4).Draw(t, "runs"))
		var writes []*write
		for i := range runs {
			u := &runs[i]
			if u.Stream, u.Compacted = rapid.String().Draw(t, "stream"), compacted; compacted {
				for _, n := range u.numbers() {
					*n = rapid.Uint64().Draw(t, "number")
				}
			}
			sizes := rapid.SliceOfN(rapid.SampledFrom([]int{1, 9, segment.BlockSize / 2}), 1, 4).Draw(t, "sizes")
			b.StartRun(sizes[0])
			for _, size := range sizes {
				u.Records = append(u.Records, segment.Record{Body: bytes.Repeat([]byte{byte(i)}, size)})
				b.Add(&u.Records[len(u.Records)-1])
			}
			u.Count = uint64(len(sizes))
			writes = append(writes, &write{stream: u.Stream, whole: u.Run})
		}
		if compacted {
			EndCompacted(b, runs)
		} else {
			addManifest(b, writes)
		}
		s := b.Finish()

		got, err := Uploads(s.ID, s.Bytes)
		require.NoError(t, err)
		require.Len(t, got, len(runs))
		for i, want := range runs {
			for n := range want.Records {
				require.True(t, bytes.Equal(want.Records[n].Body, got[i].Records[n].Body))
			}
			want.Locator, want.Records, got[i].Records = s.Runs[i].Encode(), nil, nil
			require.Equal(t, want, got[i])
		}
	})
}

func FuzzManifest(f *testing.F) {
	f.Add([]byte(segment.AddHeader(nil, "a", []byte{2})), uint8(2), false)
	f.Add([]byte(segment.AddHeader(nil, "a", bytes.Repeat([]byte{0xff}, 30))), uint8(1), true)
	f.Add([]byte{9, 'a'}, uint8(0), true)
	f.Fuzz(func(t *testing.T, body []byte, records uint8, compacted bool) {
		b, manifest := segment.NewBuilder(segment.NewID(time.Now()), nil), segment.Record{Headers: manifestHeaders, Body: body}
		if b.StartRun(0); compacted {
			manifest.Headers = compactedHeaders
		}
		for range records {
			b.Add(&segment.Record{Body: []byte("x")})
		}
		b.Add(&manifest)
		s := b.Finish()
		runs, err := Uploads(s.ID, s.Bytes)
		require.NoError(t, err)
		total := 0
		for _, u := range runs {
			require.Len(t, u.Records, int(u.Count))
			total += len(u.Records)
		}
		require.LessOrEqual(t, total, int(records))
	})
}
