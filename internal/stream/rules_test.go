package stream

import (
	"errors"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/segment"
)

func TestProducerRules(t *testing.T) {
	const accepted, duplicate, refused = "accepted", "duplicate", "refused"
	steps := []struct {
		sent      Producer
		writerSeq string
		close     bool
		outcome   string
		kind      fault.Kind
		cause     error
		highest   uint64
	}{
		{sent: Producer{"p", 1, 1}, outcome: refused, kind: fault.Conflict, cause: &SeqGap{0, 1}},
		{sent: Producer{"p", 1, 0}, outcome: accepted},
		{sent: Producer{"p", 1, 1}, writerSeq: "b", outcome: accepted, highest: 1},
		{sent: Producer{"p", 1, 1}, writerSeq: "b", outcome: duplicate, highest: 1},
		{sent: Producer{"p", 1, 0}, close: true, outcome: duplicate, highest: 1},
		{sent: Producer{"p", 1, 3}, outcome: refused, kind: fault.Conflict, cause: &SeqGap{2, 3}},
		// A refusal by Stream-Seq must not use up the producer's number.
		{sent: Producer{"p", 1, 2}, writerSeq: "ab", outcome: refused, kind: fault.Conflict},
		{sent: Producer{"p", 1, 2}, writerSeq: "ba", outcome: accepted, highest: 2},
		{sent: Producer{"q", 0, 0}, outcome: accepted},
		{sent: Producer{"p", 2, 3}, outcome: refused, kind: fault.Invalid},
		{sent: Producer{"p", 2, 0}, outcome: accepted},
		{sent: Producer{"p", 1, 3}, outcome: refused, kind: fault.Forbidden, cause: &StaleEpoch{2}},
		{sent: Producer{"p", 2, 1}, close: true, outcome: accepted, highest: 1},
		{sent: Producer{"p", 2, 1}, close: true, outcome: duplicate, highest: 1},
		{sent: Producer{"q", 0, 0}, outcome: duplicate},
		{sent: Producer{"q", 0, 1}, outcome: refused, kind: fault.Conflict, cause: ErrClosed},
	}
	onBothStorages(t, func(t *testing.T, s storage) {
		frontends := []frontend{s.frontend(), s.frontend()}
		frontends[0].create(orders, Creation{})
		var want []string
		for i, body := range numbered(len(steps), 1) {
			step := steps[i]
			ack, err := frontends[i%2].Append(t.Context(), orders, Append{Prepare: records(body), Producer: &step.sent, WriterSeq: step.writerSeq, Close: step.close})
			if step.outcome == refused {
				requireKind(t, step.kind, err)
				require.Equal(t, step.cause, errors.Unwrap(err), "step %d", i)
				continue
			}
			if step.outcome == accepted {
				want = append(want, body)
			}
			require.NoError(t, err, "step %d", i)
			require.Equal(t, step.outcome == duplicate, ack.Duplicate, "step %d", i)
			require.Equal(t, step.highest, ack.Producer.Seq, "step %d", i)
			require.EqualValues(t, len(want), ack.End, "step %d", i)
		}
		require.Equal(t, want, frontends[0].all())
	})
}

func TestRacingRetriesLeaveOneCopy(t *testing.T) {
	onBothStorages(t, func(t *testing.T, s storage) {
		frontends, bodies := []frontend{s.frontend(), s.frontend()}, numbered(8, 1)
		frontends[0].create(orders, Creation{})
		var (
			group    errgroup.Group
			accepted atomic.Int64
		)
		for racer := range 6 {
			group.Go(func() error {
				for seq, body := range bodies {
					ack, err := frontends[racer%2].Append(t.Context(), orders, Append{Prepare: records(body), Producer: &Producer{ID: "p", Seq: uint64(seq)}})
					if err != nil {
						return err
					} else if !ack.Duplicate {
						accepted.Add(1)
					}
				}
				return nil
			})
		}
		require.NoError(t, group.Wait())
		require.EqualValues(t, len(bodies), accepted.Load())
		require.Equal(t, bodies, frontends[1].all())
	})
}

func TestRecordsArePreparedAgainForAStreamReplacedDuringTheirUpload(t *testing.T) {
	onBothStorages(t, func(t *testing.T, s storage) {
		a, b := s.frontend(), s.frontend()
		a.create(orders, Creation{})
		a.objects.afterPut = func(call int64) error {
			if call > 1 {
				return nil
			}
			deleted := b.Delete(orders)
			_, err := b.Create(t.Context(), orders, Creation{Config: Config{ContentType: JSON}})
			return errors.Join(deleted, err)
		}
		_, err := a.Append(t.Context(), orders, Append{Prepare: func(c *Config) ([]segment.Record, error) { return records(c.ContentType)(c) }})
		require.NoError(t, err)
		require.Equal(t, []string{JSON}, b.all())
	})
}

func TestAppendOvertakenByACloseIsNeverVisible(t *testing.T) {
	onBothStorages(t, func(t *testing.T, s storage) {
		a, b := s.frontend(), s.frontend()
		a.create(orders, Creation{})
		a.objects.afterPut = func(int64) error {
			_, err := b.Append(t.Context(), orders, Append{Prepare: records("last"), Close: true})
			return err
		}
		ack, err := a.Append(t.Context(), orders, Append{Prepare: records("late")})
		require.ErrorIs(t, err, ErrClosed)
		require.EqualValues(t, 1, ack.End)
		require.Equal(t, []string{"last"}, a.all())
	})
}
