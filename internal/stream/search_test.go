package stream

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/index"
)

func TestSearchMatchesALinearScanThroughForksAndTrims(t *testing.T) {
	onFakeClock(t, func(t *testing.T, s storage) {
		f, random, began := s.frontend(), rand.New(rand.NewPCG(1, 2)), time.Now().UnixMilli()
		refs := []Ref{orders}
		f.create(orders, Creation{})
		for step := range 150 {
			advanceClock(time.Duration(random.IntN(3)) * time.Millisecond)
			v := f.open(refs[len(refs)-1-random.IntN(min(len(refs), 3))])
			within := v.Start + random.Uint64N(v.Next-v.Start+1)
			switch random.IntN(12) {
			case 0:
				refs = append(refs, Ref{Namespace: DefaultNamespace, Name: fmt.Sprint("fork", step)})
				f.create(refs[len(refs)-1], Creation{Fork: &Fork{Source: v.Name, At: &within}})
			case 1:
				f.apply(index.Trim(v.Number, (v.Start+within)/2))
			default:
				_, err := f.Append(t.Context(), v.Ref, Append{Prepare: records(numbered(1+random.IntN(5), 1)...)})
				require.NoError(t, err)
			}
		}
		require.Greater(t, len(refs), 5)
		for _, ref := range refs {
			v := f.open(ref)
			for at := uint64(began - 1); at <= uint64(time.Now().UnixMilli()+1); at++ {
				want, scanner := v.Start, v.Scan(Range{From: v.Start, To: AtTail})
				for scanner.Next(t.Context()) && scanner.Record().Time < at {
					want++
				}
				require.NoError(t, scanner.Err())
				got, err := v.Search(t.Context(), at)
				require.NoError(t, err)
				require.Equal(t, want, got, "%s at %d", ref.Name, at)
			}
		}
	})
}

func TestSearchReadsOneObject(t *testing.T) {
	onFakeClock(t, func(t *testing.T, s storage) {
		writer, cold := s.frontend(), s.frontend()
		writer.create(orders, Creation{})
		var acks []Ack
		for range 64 {
			advanceClock(time.Second)
			acks = append(acks, writer.add("a", "b", "c"))
		}
		got, err := cold.open(orders).Search(t.Context(), acks[41].Time-1)
		require.NoError(t, err)
		require.Equal(t, acks[41].First, got)
		require.EqualValues(t, 1, cold.objects.gets.Load())
	})
}
