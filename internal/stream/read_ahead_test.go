package stream

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/segment"
)

func TestALongScanFetchesBlocksInRuns(t *testing.T) {
	for name, c := range map[string]struct{ segments, blocks, mostGets int }{
		"one large segment": {1, 64, 10},
		"small segments":    {16, 4, 20},
	} {
		t.Run(name, func(t *testing.T) {
			s := embeddedStorage(t)
			writer, bodies := s.frontend(), numbered(c.segments*c.blocks, segment.BlockSize)
			writer.create(orders, Creation{})
			for i := range c.segments {
				writer.apply(index.Append(writer.open(orders).Number, storeSegment(t, s, bodies[i*c.blocks:][:c.blocks], untagged)))
			}
			roomy := func(o *Options) { o.BlockCacheSize = 64 << 20 }
			for _, reverse := range []bool{false, true} {
				f := s.frontend(roomy)
				got, err := scanBodies(t.Context(), f.open(orders), Range{To: AtTail, Reverse: reverse})
				require.NoError(t, err)
				require.Len(t, got, len(bodies))
				require.LessOrEqual(t, f.objects.gets.Load(), int64(c.mostGets), "in reverse: %v", reverse)
				requireRange(t.Context(), t, f.open(orders), bodies, 0, len(bodies))
			}

			f := s.frontend(roomy)
			require.True(t, f.open(orders).Scan(Range{To: AtTail}).Next(t.Context()))
			require.EqualValues(t, 2, f.objects.gets.Load(), "a scan that stops early takes a directory and a block")
		})
	}
}
