package stream

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/segment"
)

func (f frontend) repartition(n int) error {
	_, err := f.Reconfigure(orders, func(_ *state.Tx, s *Stream) error { s.Partitions = n; return nil })
	return err
}

func TestPartitionsOnlyGrowAndEachGrowthIsPlaced(t *testing.T) {
	onBothStorages(t, func(t *testing.T, s storage) {
		f := s.frontend()
		f.create(orders, Creation{Prepare: records("a", "b")})
		require.NoError(t, f.repartition(4))
		f.add("c")
		require.NoError(t, f.repartition(4))
		require.NoError(t, s.frontend().repartition(6))
		requireKind(t, fault.Invalid, f.repartition(5))
		growths, err := f.open(orders).Growths(t.Context())
		require.NoError(t, err)
		require.Equal(t, []Growth{{From: 1, At: 2}, {From: 4, At: 3}}, growths)
	})
}

func TestAnAppendIsPreparedAgainAfterAnotherFrontendReconfigures(t *testing.T) {
	onBothStorages(t, func(t *testing.T, s storage) {
		f := s.frontend()
		f.create(orders, Creation{Config: Config{Partitions: 2}})
		require.NoError(t, s.frontend().repartition(3))
		_, err := f.Append(t.Context(), orders, Append{Prepare: func(c *Config) ([]segment.Record, error) {
			return []segment.Record{{Body: []byte{'0' + byte(c.Partitions)}}}, nil
		}})
		require.NoError(t, err)
		require.Equal(t, []string{"3"}, f.all())
	})
}
