package stream

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestReachStopsAtTheExtentThatFillsTheSize(t *testing.T) {
	onBothStorages(t, func(t *testing.T, s storage) {
		const size = 1000
		f, fork := s.frontend(), Ref{Namespace: orders.Namespace, Name: "fork"}
		f.create(orders, Creation{})
		for range 2 * firstExtents {
			f.add(numbered(2, size/2)...)
		}
		f.create(fork, Creation{Fork: &Fork{Source: orders.Name}, Prepare: records(numbered(2, size/2)...)})
		for _, v := range []*View{f.open(orders), f.open(fork)} {
			for _, c := range []struct{ from, size, want uint64 }{
				{0, 1, 2}, {1, 1, 2}, {0, 2*size + size/2, 6}, {10, 30*size + size/2, 72}, {80, 20 * size, v.Next}, {0, 1 << 30, v.Next},
			} {
				end, err := v.Reach(t.Context(), c.from, c.size)
				require.NoError(t, err)
				require.Equal(t, c.want, end, "%s from %d with %d bytes", v.Name, c.from, c.size)
			}
		}
	})
}
