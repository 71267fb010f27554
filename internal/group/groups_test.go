package group

import (
	"context"
	"errors"
	"path/filepath"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/event"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/internal/stream"
	"github.com/millrace-streams/millrace/segment"
	"github.com/millrace-streams/millrace/test/testenv"
)

var orders = stream.Ref{Namespace: stream.DefaultNamespace, Name: "orders"}

// watchedIndex counts commits, and can lose the reply to one.
type watchedIndex struct {
	index.Index
	commits  atomic.Int64
	loseNext atomic.Bool
}

func (w *watchedIndex) Commit(ctx context.Context, namespace string, txns []index.Txn) (index.Result, error) {
	w.commits.Add(1)
	result, err := w.Index.Commit(ctx, namespace, txns)
	if w.loseNext.Swap(false) {
		return index.Result{}, errors.New("connection reset")
	}
	return result, err
}

// fixture is a frontend with the stream orders.
type fixture struct {
	*Groups
	t     *testing.T
	index *watchedIndex
}

func newFixture(t *testing.T, partitions int) fixture {
	t.Parallel()
	embedded, err := index.OpenEmbedded(filepath.Join(t.TempDir(), "index.db"))
	require.NoError(t, err)
	t.Cleanup(func() { embedded.Close() })
	store, err := segment.OpenDir(t.TempDir())
	require.NoError(t, err)
	ix := &watchedIndex{Index: embedded}
	st := state.New(ix, 1<<20, testenv.Patience)
	log := stream.NewLog(st, store, stream.Options{BlockCacheSize: 1 << 20, FrameCacheSize: 1 << 20, UploadSlots: 1})
	t.Cleanup(log.Close)
	_, err = log.Create(t.Context(), orders, stream.Creation{Config: stream.Config{ContentType: stream.JSON, Partitions: partitions}})
	require.NoError(t, err)
	return fixture{New(st, log, time.Hour), t, ix}
}

// publish appends an event to each partition. -1 is for a record without headers.
func (f fixture) publish(partitions ...int) {
	records := make([]segment.Record, len(partitions))
	for i, p := range partitions {
		if records[i].Body = []byte("{}"); p >= 0 {
			records[i].Headers = segment.AddHeader(nil, event.HeaderPartition, []byte(strconv.Itoa(p)))
		}
	}
	_, err := f.log.Append(f.t.Context(), orders, stream.Append{Prepare: func(*stream.Config) ([]segment.Record, error) { return records, nil }})
	require.NoError(f.t, err)
}

func (f fixture) view() *stream.View {
	v, err := f.log.Stat(f.t.Context(), orders)
	require.NoError(f.t, err)
	return v
}

func (f fixture) stored(key string) string {
	snapshot, err := f.state.Read(f.t.Context(), orders.Namespace, index.Query{Keys: []string{key}})
	require.NoError(f.t, err)
	return string(snapshot.Values[0])
}

func (f fixture) write(ops ...index.Op) {
	require.NoError(f.t, f.state.Update(orders.Namespace, func(tx *state.Tx) error { tx.Do(ops...); return nil }))
}

// testPage calls filled, if set, once between its reading and its recording.
type testPage struct {
	seqs   []uint64
	filled func()
}

func (p *testPage) Fill(ctx context.Context, v *stream.View, c *Claim, seq uint64) (int, uint64, error) {
	s := v.Scan(stream.Range{From: seq, To: c.To, MayMatch: c.BlockTest()})
	for s.Next(ctx) {
		if a := event.Read(s.Record().Headers); c.Matches(s.Record().Seq, &a) {
			p.seqs = append(p.seqs, s.Record().Seq)
		}
	}
	if filled := p.filled; filled != nil {
		p.filled = nil
		filled()
	}
	return len(p.seqs), s.Position(), s.Err()
}

func (p *testPage) Sign(Receipt) error { return nil }
func (p *testPage) Clear()             { p.seqs = nil }

func (f fixture) try(ctx context.Context, name, id string, page *testPage) (Result, error) {
	return f.Poll(ctx, ctx, f.view(), Poll{Caller: Caller{Group: name, Member: id}}, page)
}

func (f fixture) poll(id string) []uint64 { return f.pollAround(id, nil) }

func (f fixture) pollAround(id string, filled func()) []uint64 {
	page := &testPage{filled: filled}
	_, err := f.try(f.t.Context(), "g", id, page)
	require.NoError(f.t, err)
	return page.seqs
}

func TestRecordsWithoutAKnownPartitionGoWithTheFirst(t *testing.T) {
	f := newFixture(t, 2)
	f.poll("a")
	f.poll("b")
	for _, partition := range []int{-1, 1, 7} { // a block for each, so that each must pass the block test
		f.publish(partition)
	}
	_, err := f.log.Reconfigure(orders, func(_ *state.Tx, s *stream.Stream) error { s.Partitions = 8; return nil })
	require.NoError(t, err)
	f.publish(7)
	require.Equal(t, []uint64{0, 2}, f.poll("a"))
	require.Equal(t, []uint64{1}, f.poll("b"))
	require.Empty(t, f.poll("a"), "b has not acknowledged all before the growth")
	require.Equal(t, []uint64{3}, append(f.poll("b"), f.poll("a")...))
}

func TestBatchIsReadAgainIfItsPartitionsMovedMeanwhile(t *testing.T) {
	f := newFixture(t, 2)
	f.publish(0, 1, 0, 1)
	require.Equal(t, []uint64{0, 2}, f.pollAround("a", func() { require.Equal(t, []uint64{1, 3}, f.poll("b")) }))
}

func TestOnlyTheNewerOfTwoPollsGetsEvents(t *testing.T) {
	f := newFixture(t, 1)
	f.publish(0, 0)
	require.Empty(t, f.pollAround("a", func() { require.Equal(t, []uint64{0, 1}, f.poll("a")) }))
}

func TestBatchThatWasNotSentIsNotAcknowledged(t *testing.T) {
	f := newFixture(t, 1)
	f.publish(0, 0)
	_, err := f.try(t.Context(), "g", "a", &testPage{filled: func() { f.index.loseNext.Store(true) }})
	require.True(t, fault.Is(err, fault.Unavailable), err)

	ctx, hangUp := context.WithCancel(t.Context())
	_, err = f.try(ctx, "g", "a", &testPage{filled: hangUp})
	require.ErrorIs(t, err, context.Canceled)
	require.Equal(t, []uint64{0, 1}, f.poll("a"))
}

func TestGroupMovesPastWhatRetentionRemoved(t *testing.T) {
	f := newFixture(t, 1)
	f.poll("a")
	for _, c := range []struct {
		start, missed uint64
		want          []uint64
	}{{2, 2, []uint64{2}}, {6, 3, nil}, {6, 0, []uint64{6, 7, 8}}} {
		f.publish(0, 0, 0)
		f.write(index.Trim(f.view().Number, c.start))
		page := &testPage{}
		result, err := f.try(t.Context(), "g", "a", page)
		require.NoError(t, err)
		require.Equal(t, Result{Missed: c.missed}, result)
		require.Equal(t, c.want, page.seqs)
	}
}

func TestIdlePollsCommitNothing(t *testing.T) {
	f := newFixture(t, 4)
	f.publish(0, 1, 2, 3)
	for range 3 {
		f.poll("a")
		f.poll("b")
	}
	before := f.index.commits.Load()
	require.Empty(t, append(f.poll("a"), f.poll("b")...))
	require.Equal(t, before, f.index.commits.Load())
}

func TestSteadyPollDependsOnNoOtherMember(t *testing.T) {
	members := map[string]member{"a": {Session: 1, Until: 9, Batch: 2, End: 5}, "b": {Session: 3, Until: 9}}
	s := &step{
		shape: shape{tail: 10, partitions: 2}, lease: time.Second, seen: members,
		roster: &roster{Offsets: []uint64{0, 0}, Seats: []seat{{"a", []int{0}}, {"b", []int{1}}}},
		load: func(id string) member {
			require.Equal(t, "a", id)
			return members[id]
		},
	}
	claim, err := s.begin(&Poll{Caller: Caller{Member: "a"}}, 4)
	require.NoError(t, err)
	require.NoError(t, s.record("a", 4, claim, 10, true))
	require.False(t, s.moved || s.wake)
}

func TestMembersAndGroupsAreBounded(t *testing.T) {
	f := newFixture(t, 1)
	var joining sync.WaitGroup
	var refused atomic.Int64
	v := f.view()
	for i := range MaxMembers + 1 {
		joining.Go(func() {
			_, err := f.Poll(t.Context(), t.Context(), v, Poll{Caller: Caller{Group: "g", Member: strconv.Itoa(i)}}, &testPage{})
			if errors.Is(err, ErrFull) {
				refused.Add(1)
			} else if err != nil {
				t.Error(err)
			}
		})
	}
	joining.Wait()
	require.EqualValues(t, 1, refused.Load())

	require.Equal(t, "1", f.stored(state.GroupCountKey(v.Number)))
	f.write(index.Put(state.GroupCountKey(v.Number), []byte(strconv.Itoa(MaxGroups))))
	_, err := f.try(t.Context(), "other", "a", &testPage{})
	require.ErrorIs(t, err, ErrFull)
	require.NoError(t, f.Delete(t.Context(), v, "g"))
	for entry, err := range f.state.Scan(t.Context(), orders.Namespace, state.MemberKey(v.Number, "g", ""), "", "") {
		require.NoError(t, err)
		t.Errorf("member %q outlived its group", entry.Name)
	}
	_, err = f.try(t.Context(), "other", "a", &testPage{})
	require.NoError(t, err)
}

func TestOnlySkipsThatAreStillAheadCount(t *testing.T) {
	acked := uint64(0)
	s := &step{roster: &roster{Offsets: []uint64{0}, Seats: []seat{{"a", []int{0}}}}, load: func(string) member { return member{Acked: acked} }}
	for seq := range uint64(MaxSkips) {
		require.NoError(t, s.skip("g", MaxSkips-1-seq))
	}
	require.NoError(t, s.skip("g", 7))
	require.ErrorIs(t, s.skip("g", MaxSkips), ErrFull)
	acked, s.members = MaxSkips-1, nil
	require.NoError(t, s.skip("g", MaxSkips))
	require.Equal(t, []uint64{MaxSkips - 1, MaxSkips}, s.Skips)
}

// Stored indexes hold these, so a change here is a change of format.
func TestReadsTheStoredForm(t *testing.T) {
	f := newFixture(t, 2)
	f.publish(0, 1, 0, 1, 0, 1)
	v := f.view()
	f.write(
		index.Put(state.GroupKey(v.Number, "g"), []byte(`{"types":["record"],"offsets":[1,3],"seats":[{"id":"a","partitions":[0,1]}]}`)),
		index.Put(state.MemberKey(v.Number, "g", "a"), []byte(`{"session":7,"until":99999999999999,"acked":2,"poll":8,"batch":9,"end":5}`)),
	)
	status, err := f.Status(t.Context(), v, "g")
	require.NoError(t, err)
	require.Equal(t, Status{Name: "g", Types: []string{"record"}, Offsets: []uint64{2, 3}, Lag: 4, Members: []MemberStatus{
		{ID: "a", Partitions: []int{0, 1}, Lag: 4, LeaseEnds: time.UnixMilli(99999999999999), InFlight: true},
	}}, status)
	require.NoError(t, f.Commit(t.Context(), v, Caller{"g", "a", &Receipt{7, 9}}))
	require.JSONEq(t, `{"session":7,"until":99999999999999,"acked":5,"poll":8}`, f.stored(state.MemberKey(v.Number, "g", "a")))
}
