package index

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

// opened is a namespace in its first history.
type opened struct {
	*testing.T
	*Redis
	fence Fence
}

func openHistory(t *testing.T, url string) opened {
	r := openRedis(t, url)
	lease, err := r.Recover(t.Context(), "ns", 0, testenv.Patience)
	require.NoError(t, err)
	require.NoError(t, lease.Open(t.Context(), 1, 0, nil))
	return opened{t, r, Fence{History: 1}}
}

func (o opened) change() Point {
	_, head, err := o.CommitIn(o.Context(), "ns", o.fence, []Txn{{Ops: []Op{marked("x")}}})
	require.NoError(o, err)
	return head.Last
}

func (o opened) take(t Turn) Progress {
	p, err := o.TakeTurn(o.Context(), "ns", o.fence, t)
	require.NoError(o, err)
	return p
}

func TestSlotsArePacedAndCountInOrder(t *testing.T) {
	o := openHistory(t, testenv.StartRedis(t).URL)
	slow := Turn{Wanted: MaxSeq, Spacing: time.Minute, Patience: time.Minute}
	one, two := o.change(), o.change()
	first := o.take(slow).Slot
	require.Equal(t, SlotEnd{1, 2, two.Stamp}, first.SlotEnd)
	require.Len(t, first.Changes, 2)

	three := o.change()
	p := o.take(slow)
	require.Nil(t, p.Slot, "while the first is open")
	require.Positive(t, p.Due)
	second := o.take(Turn{Wanted: 3, Patience: time.Minute}).Slot
	require.Equal(t, &Slot{SlotEnd: SlotEnd{2, 3, three.Stamp}, First: 3, After: two.Stamp, Changes: second.Changes}, second)

	require.Zero(t, o.take(Turn{Reports: []Report{{second.SlotEnd, true}}}).Shipped)
	slow.Reports = []Report{{first.SlotEnd, false}}
	require.Equal(t, first, o.take(slow).Slot, "one that has failed is given out again")
	p = o.take(Turn{Oldest: 1, Reports: []Report{{first.SlotEnd, true}}})
	require.EqualValues(t, 3, p.Shipped)
	for _, point := range []Point{one, two, three} {
		stamp, known := p.Stamp(point.Commit)
		require.True(t, known)
		require.Equal(t, point.Stamp, stamp)
	}

	o.change()
	require.Nil(t, o.take(Turn{Wanted: 4, Interval: time.Minute}).Slot)
	slow.Reports = nil
	require.EqualValues(t, 2, o.take(slow).Slot.Done, "with none open, the spacing does not count")
}

func TestAReportCountsOnlyForItsOwnSlot(t *testing.T) {
	o := openHistory(t, testenv.StartRedis(t).URL)
	o.change()
	other := o.take(Turn{Wanted: 1}).Slot.SlotEnd
	other.Stamp++
	require.Zero(t, o.take(Turn{Reports: []Report{{other, true}}}).Shipped)
}

func TestAFenceRefusesARedisThatHasShippedLess(t *testing.T) {
	o := openHistory(t, testenv.StartRedis(t).URL)
	o.change()
	_, _, err := o.ReadIn(t.Context(), "ns", Fence{History: 1, Seen: 1, Shipped: 1}, Query{})
	require.ErrorIs(t, err, ErrStale)
}

// Its first attempt may have been applied by another Redis, and only the journal can show that this one's refusal counts.
func TestACommitThatIsSentAgainIsJournaledThoughItChangesNothing(t *testing.T) {
	proxy := testenv.NewProxy(t, testenv.StartRedis(t).Addr)
	o := openHistory(t, "redis://"+proxy.Addr)
	before := o.change()
	proxy.HoldRequest("refused").Drop()
	result, head, err := o.CommitIn(t.Context(), "ns", o.fence, []Txn{{Guards: []Guard{Equal("k", []byte("other"))}, Ops: []Op{marked("refused")}}})
	require.NoError(t, err)
	require.Equal(t, Conflict, result.Outcomes[0].Status)
	require.Greater(t, head.Last.Commit, before.Commit)
}

func TestARecoveryNoticesAStepThatRedisHasLost(t *testing.T) {
	server := testenv.StartRedis(t, "--enable-debug-command", "local")
	lease, err := openRedis(t, server.URL).Recover(t.Context(), "ns", 0, testenv.Patience)
	require.NoError(t, err)
	require.NoError(t, lease.Wipe(t.Context()))
	require.NoError(t, server.Client().Save(t.Context()).Err())
	require.NoError(t, lease.Load(t.Context(), []Write{{WritePut, []byte("k"), []byte("v")}}))
	require.NoError(t, server.Client().Do(t.Context(), "DEBUG", "RELOAD", "NOSAVE").Err())
	require.ErrorIs(t, lease.Open(t.Context(), 1, 0, nil), ErrStale)
}

func TestACommitThatIsSentToTwoCopiesGetsTwoStamps(t *testing.T) {
	server := testenv.StartRedis(t, "--enable-debug-command", "local")
	proxy := testenv.NewProxy(t, server.Addr)
	writer := openHistory(t, "redis://"+proxy.Addr)
	other := opened{t, openRedis(t, server.URL), writer.fence}
	writer.change()
	require.NoError(t, server.Client().Save(t.Context()).Err())
	other.change()
	reply, sent := proxy.HoldReply(":writer:"), make(chan Point)
	go func() { sent <- writer.change() }()
	reply.Wait()
	first, err := other.Standing(t.Context(), "ns")
	require.NoError(t, err)

	require.NoError(t, server.Client().Do(t.Context(), "DEBUG", "RELOAD", "NOSAVE").Err())
	other.change()
	reply.Drop()
	second := testenv.Receive(t, "the commit", sent)
	require.Equal(t, first.Commit, second.Commit)
	require.NotEqual(t, first.Stamp, second.Stamp)
}
