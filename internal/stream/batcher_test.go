package stream

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/test/testenv"
)

func requireAckedInOrder(t *testing.T, waits ...func() (Ack, error)) {
	t.Helper()
	for i, wait := range waits {
		ack, err := wait()
		require.NoError(t, err)
		require.EqualValues(t, i, ack.First)
	}
}

func TestWaitingAppendsShareAnUpload(t *testing.T) {
	onBothStorages(t, func(t *testing.T, s storage) {
		f, gate, bodies := s.frontend(), make(chan struct{}), numbered(200, 8)
		f.create(orders, Creation{})
		f.objects.afterPut = func(int64) error { <-gate; return nil }
		var waits []func() (Ack, error)
		for _, body := range bodies {
			waits = append(waits, f.start(Append{Prepare: records(body)}, nil))
		}
		close(gate)
		requireAckedInOrder(t, waits...)
		require.LessOrEqual(t, f.objects.puts.Load(), int64(uploadSlots+1))
		require.Equal(t, bodies, s.frontend().all())
	})
}

func TestCommitsKeepTheirOrderWhenUploadsFinishOutOfOrder(t *testing.T) {
	onBothStorages(t, func(t *testing.T, s storage) {
		f, gate, stored := s.frontend(), make(chan struct{}), make(chan int64, 2)
		f.create(orders, Creation{})
		f.objects.afterPut = func(call int64) error {
			if stored <- call; call == 1 {
				<-gate
			}
			return nil
		}
		first := f.start(Append{Prepare: records("first")}, nil)
		testenv.Receive(t, "the first upload", stored)
		second := f.start(Append{Prepare: records("second")}, nil)
		testenv.Receive(t, "the second upload", stored)
		// A commit that needs no upload is not held up, and gives the second its chance to jump ahead.
		f.create(Ref{Namespace: DefaultNamespace, Name: "other"}, Creation{})
		require.Empty(t, f.all())
		close(gate)
		requireAckedInOrder(t, first, second)
	})
}

func TestFailedUploadIsNeverVisibleAndBreaksOnlyItsChain(t *testing.T) {
	onFakeClock(t, func(t *testing.T, s storage) {
		f, chain := s.frontend(), new(state.Chain)
		f.create(orders, Creation{})
		f.objects.afterPut = func(call int64) error {
			if time.Sleep(time.Second); call == 1 {
				return errors.New("the reply was lost")
			}
			return nil
		}
		failed := f.start(Append{Prepare: records("failed")}, chain)
		synctest.Wait()
		behind, outsider := f.start(Append{Prepare: records("behind")}, chain), f.start(Append{Prepare: records("outsider")}, nil)

		_, err := failed()
		requireKind(t, fault.Unavailable, err)
		_, err = behind()
		require.ErrorIs(t, err, state.ErrChainBroken)
		requireAckedInOrder(t, outsider)
		require.Equal(t, []string{"outsider"}, f.all())
	})
}

func TestFlushIntervalSpacesUploadsOut(t *testing.T) {
	onFakeClock(t, func(t *testing.T, s storage) {
		f := s.frontend(func(o *Options) { o.FlushInterval = time.Second })
		f.create(orders, Creation{})
		var waits []func() (Ack, error)
		for _, body := range numbered(10, 1) {
			waits = append(waits, f.start(Append{Prepare: records(body)}, nil))
			advanceClock(99 * time.Millisecond)
			require.EqualValues(t, 1, f.objects.puts.Load(), "only the first goes at once")
		}
		advanceClock(10 * time.Millisecond)
		require.EqualValues(t, 2, f.objects.puts.Load())
		requireAckedInOrder(t, waits...)

		advanceClock(time.Second)
		f.start(Append{Prepare: records("after a pause")}, nil)
		synctest.Wait()
		require.EqualValues(t, 3, f.objects.puts.Load())
	})
}

func TestPlainAppendsThatMeetShareAnExtent(t *testing.T) {
	onBothStorages(t, func(t *testing.T, s storage) {
		f, gate, bodies := s.frontend(), make(chan struct{}), numbered(100, 8)
		f.create(orders, Creation{})
		f.objects.afterPut = func(int64) error { <-gate; return nil }
		var waits []func() (Ack, error)
		for i, body := range bodies {
			// Each asks for an earlier time than the one before, but for one that is later than all.
			at := uint64(1000 - i)
			if i == 50 {
				at = 2000
			}
			waits = append(waits, f.start(Append{Prepare: records(body), Times: []*uint64{&at}}, nil))
		}
		close(gate)
		acks := make([]Ack, len(waits))
		for i, wait := range waits {
			var err error
			acks[i], err = wait()
			require.NoError(t, err)
		}
		v, err := s.frontend().Open(t.Context(), orders, 0)
		require.NoError(t, err)
		require.LessOrEqual(t, len(v.extents), uploadSlots+1)
		for i, ack := range acks {
			r, err := v.Record(t.Context(), uint64(i))
			require.NoError(t, err)
			require.Equal(t, bodies[i], string(r.Body))
			require.Equal(t, []uint64{r.Seq, r.Seq + 1, r.Lamport, r.Time, r.Time}, []uint64{ack.First, ack.End, ack.Lamport, ack.FirstTime, ack.Time})
			require.EqualValues(t, 1000+1000*(i/50), r.Time)
		}
	})
}
