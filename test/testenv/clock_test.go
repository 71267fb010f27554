package testenv

import (
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestWrongClockShiftsARunningServer(t *testing.T) {
	const month = 30 * 24 * time.Hour
	clock := NewWrongClock(t, month)
	server := clock.StartEmbedded(t)
	requireOffset := func(want time.Duration) {
		before := time.Now().Truncate(time.Second)
		date, err := http.ParseTime(server.Do(t, http.MethodGet, "/readyz", "").Header.Get("Date"))
		require.NoError(t, err)
		require.WithinRange(t, date.Add(-want), before, time.Now())
	}
	requireOffset(month)
	for _, offset := range []time.Duration{-month, 0} {
		clock.Set(offset)
		requireOffset(offset)
	}
}
