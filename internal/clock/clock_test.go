package clock

import (
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/internal/trouble"
)

func TestNoSingleClockDecidesADeadline(t *testing.T) {
	const day = 24 * time.Hour
	// All times are relative to the frontend's own.
	for name, c := range map[string]struct {
		index, store, now, earliest, latest time.Duration
		troubles                            []string
	}{
		"all agree":           {},
		"the index is near":   {index: 5 * time.Second, now: 5 * time.Second, earliest: 5 * time.Second, latest: 5 * time.Second},
		"the frontend is off": {day, day, day, day, day, []string{"frontend_clock"}},
		"the index is ahead":  {index: day, latest: day, troubles: []string{"storage_clock"}},
		"the index is behind": {index: -day, earliest: -day, troubles: []string{"storage_clock"}},
		"the store is behind": {store: -day, earliest: -day, troubles: []string{"storage_clock"}},
		"all three differ":    {day, 2 * day, day, day, 2 * day, []string{"storage_clock"}},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				clock, taken := &Clock{Troubles: trouble.NewBoard(slog.New(slog.DiscardHandler))}, time.Now()
				clock.Set(Sample{From: taken.Add(c.index), Taken: taken}, Sample{From: taken.Add(c.store), Taken: taken}, "index", "store")
				time.Sleep(time.Minute)
				at := func(d time.Duration) int64 { return time.Now().Add(d).UnixMilli() }
				require.Equal(t, Reading{at(c.now), at(c.earliest), at(c.latest)}, clock.Read())
				require.Equal(t, c.troubles, clock.Troubles.Present())
			})
		})
	}
}
