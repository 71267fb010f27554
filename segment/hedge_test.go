package segment

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
)

// These tests run on synctest's clock, so their times are exact.

const roundTrip, never = 80 * time.Millisecond, time.Hour

// pacedStore answers each call after the time that pace gives for its number, from 1.
type pacedStore struct {
	Store
	pace           func(call int64) (time.Duration, error)
	calls, running atomic.Int64
}

func (s *pacedStore) Put(ctx context.Context, name string, _ []byte) error {
	_, err := s.Get(ctx, name, 0, Whole)
	return err
}

func (s *pacedStore) Get(ctx context.Context, name string, _ int64, _ int) ([]byte, error) {
	s.running.Add(1)
	defer s.running.Add(-1)
	took, err := s.pace(s.calls.Add(1))
	select {
	case <-time.After(took):
		return []byte(name), err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// practised has timed a full set of small requests.
func practised(t *testing.T) (*Hedged, *pacedStore) {
	s := &pacedStore{pace: func(int64) (time.Duration, error) { return roundTrip, nil }}
	h := Hedge(s)
	for range maxSamples {
		require.NoError(t, h.Put(t.Context(), "a", nil))
		_, err := h.Get(t.Context(), "a", 0, 1)
		require.NoError(t, err)
	}
	require.Zero(t, h.Copies())
	s.calls.Store(0)
	return h, s
}

func TestTheFirstAnswerOfAnyCopyCounts(t *testing.T) {
	type call struct {
		took time.Duration
		err  error
	}
	refused := errors.New("refused")
	for name, c := range map[string]struct {
		calls []call
		want  call
	}{
		"one stalls":            {[]call{{never, nil}, {roundTrip, nil}}, call{3 * roundTrip, nil}},
		"two stall":             {[]call{{never, nil}, {never, nil}, {roundTrip, nil}}, call{7 * roundTrip, nil}},
		"all are slow":          {[]call{{time.Minute, nil}, {never, nil}, {never, nil}}, call{time.Minute, nil}},
		"the copy fails":        {[]call{{4 * roundTrip, nil}, {0, refused}}, call{4 * roundTrip, nil}},
		"both fail":             {[]call{{3 * roundTrip, refused}, {2 * roundTrip, refused}}, call{4 * roundTrip, refused}},
		"a prompt failure":      {[]call{{roundTrip, refused}}, call{roundTrip, refused}},
		"the object is missing": {[]call{{never, nil}, {roundTrip, ErrMissing}}, call{3 * roundTrip, ErrMissing}},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				h, s := practised(t)
				s.pace = func(n int64) (time.Duration, error) { return c.calls[n-1].took, c.calls[n-1].err }
				began := time.Now()
				_, err := h.Get(t.Context(), "a", 0, 1)
				require.Equal(t, c.want, call{time.Since(began), err})
				require.EqualValues(t, len(c.calls)-1, h.Copies())
				require.Zero(t, s.running.Load(), "a copy must not outlive the call")
			})
		})
	}
}

func TestALargeRequestIsNotJudgedBySmallOnes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h, s := practised(t)
		s.pace = func(int64) (time.Duration, error) { return 10 * roundTrip, nil }
		for range 2 * minSamples {
			require.NoError(t, h.Put(t.Context(), "a", make([]byte, 1<<20)))
		}
		require.Zero(t, h.Copies())
	})
}

func TestAStoreThatHasBecomeSlowIsSoonLeftAlone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h, s := practised(t)
		s.pace = func(int64) (time.Duration, error) { return 5 * roundTrip, nil }
		for range 100 {
			require.NoError(t, h.Put(t.Context(), "a", nil))
		}
		require.EqualValues(t, 8, h.Copies())
	})
}

func TestCopiesStayWithinTheirBudget(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h, s := practised(t)
		s.pace = func(int64) (time.Duration, error) { return never, nil }
		const seconds = 5
		ctx, cancel := context.WithTimeout(t.Context(), seconds*time.Second)
		defer cancel()
		var (
			all      sync.WaitGroup
			timedOut atomic.Int64
		)
		for range 1000 {
			all.Go(func() {
				if errors.Is(h.Put(ctx, "a", nil), context.DeadlineExceeded) {
					timedOut.Add(1)
				}
			})
		}
		all.Wait()
		require.EqualValues(t, 1000, timedOut.Load())
		require.InDelta(t, hedgeBurst+seconds, h.Copies(), 1)
	})
}
