package stream

import (
	"math"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/internal/clock"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/segment"
)

func TestTimestampingModes(t *testing.T) {
	const now = 100
	zero, past, future := new(uint64(0)), new(uint64(50)), new(uint64(200))
	for name, c := range map[string]struct {
		policy Timestamping
		times  []*uint64
		want   []uint64 // nil for a refusal
	}{
		"zero is a time":      {Timestamping{}, []*uint64{zero, past, nil}, []uint64{0, 50, now}},
		"times never fall":    {Timestamping{}, []*uint64{past, zero, past}, []uint64{50, 50, 50}},
		"capped":              {Timestamping{}, []*uint64{past, future, past}, []uint64{50, now, now}},
		"uncapped":            {Timestamping{Uncapped: true}, []*uint64{past, future, nil}, []uint64{50, 200, 200}},
		"arrival":             {Timestamping{ArrivalTime, true}, []*uint64{past, future, nil}, []uint64{now, now, now}},
		"required":            {Timestamping{Mode: RequireWriterTime}, []*uint64{zero, past, future}, []uint64{0, 50, now}},
		"required and absent": {Timestamping{Mode: RequireWriterTime}, []*uint64{past, nil, past}, nil},
		"another API":         {Timestamping{Mode: RequireWriterTime}, nil, []uint64{now, now, now}},
	} {
		w := write{records: make([]segment.Record, 3)}
		if err := w.stamp(clock.At(now), c.times, c.policy); c.want == nil {
			requireKind(t, fault.Invalid, err)
		} else {
			require.NoError(t, err, name)
			require.Equal(t, c.want, []uint64{w.records[0].Time, w.records[1].Time, w.records[2].Time}, name)
		}
	}
}

func TestTimesNeverFallAcrossAppendsAndKeepAllTheirBits(t *testing.T) {
	onBothStorages(t, func(t *testing.T, s storage) {
		const high = math.MaxUint64 - 2
		f := s.frontend()
		f.create(orders, Creation{Config: Config{Timestamping: Timestamping{Uncapped: true}}})
		acked := func(first, second uint64) []uint64 {
			ack, err := f.Append(t.Context(), orders, Append{Prepare: records("a", "b"), Times: []*uint64{&first, &second}})
			require.NoError(t, err)
			return []uint64{ack.FirstTime, ack.Time}
		}
		require.Equal(t, []uint64{7, high}, acked(7, high))
		require.Equal(t, []uint64{high, high + 1}, acked(high-1, high+1))
		for seq, want := range []uint64{7, high, high, high + 1} {
			r, err := s.frontend().open(orders).Record(t.Context(), uint64(seq))
			require.NoError(t, err)
			require.Equal(t, want, r.Time)
		}
	})
}
