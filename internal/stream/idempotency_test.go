package stream

import (
	"crypto/sha256"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/segment"
)

func once(key, body string) Append {
	return Append{Prepare: records(body), Idempotency: &Idempotency{Key: key, Digest: sha256.Sum256([]byte(body)), Note: []byte("note " + body)}}
}

func TestAReceiptHoldsForADay(t *testing.T) {
	for _, hour := range []time.Duration{0, 12 * time.Hour, 23 * time.Hour} { // the fake clock starts at midnight
		onFakeClock(t, func(t *testing.T, s storage) {
			advanceClock(hour)
			f := s.frontend()
			f.create(orders, Creation{Prepare: records("before")})
			first, err := f.Append(t.Context(), orders, once("k", "a"))
			require.NoError(t, err)

			advanceClock(24 * time.Hour)
			repeat, err := s.frontend().Append(t.Context(), orders, once("k", "a"))
			require.NoError(t, err)
			require.Equal(t, &Receipt{First: 1, Lamport: 1, Time: first.Time, Note: []byte("note a")}, repeat.Original)
			_, err = f.Append(t.Context(), orders, once("k", "b"))
			require.ErrorIs(t, err, ErrKeyReused)

			advanceClock(time.Millisecond)
			for range 2 {
				_, err = f.Append(t.Context(), orders, once("k", "b"))
				require.NoError(t, err)
			}
			require.Equal(t, []string{"before", "a", "b"}, f.all())
		})
	}
}

func TestARepeatIsAnsweredThoughTheStreamWouldNowRefuseIt(t *testing.T) {
	onBothStorages(t, func(t *testing.T, s storage) {
		f := s.frontend()
		f.create(orders, Creation{})
		_, err := f.Append(t.Context(), orders, once("k", "a"))
		require.NoError(t, err)
		requireOnlyRepeats := func(kind fault.Kind, a func(key string) Append) {
			ack, err := f.Append(t.Context(), orders, a("k"))
			require.NoError(t, err)
			require.NotNil(t, ack.Original)
			_, err = f.Append(t.Context(), orders, a("new"))
			requireKind(t, kind, err)
		}
		requireOnlyRepeats(fault.Invalid, func(key string) Append {
			a := once(key, "a")
			a.Prepare = func(*Config) ([]segment.Record, error) { return nil, fault.New(fault.Invalid, "unfit") }
			return a
		})
		_, err = f.Append(t.Context(), orders, Append{Close: true})
		require.NoError(t, err)
		requireOnlyRepeats(fault.Conflict, func(key string) Append { return once(key, "a") })
		require.Equal(t, []string{"a"}, f.all())
	})
}
