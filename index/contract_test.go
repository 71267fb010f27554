package index

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"
)

func TestContract(t *testing.T) {
	contract := map[string]func(space){
		"guards": testGuards, "after": testAfter, "tails": testTails, "appends": testAppends,
		"times": testTimes, "high positions": testHighPositions, "receipts": testReceipts, "trim": testTrim,
		"extents": testExtents, "replacing extents": testReplacingExtents, "scans": testScans,
		"binary keys": testBinaryKeys, "large commit": testLargeCommit, "notices": testNotices,
		"commit numbers": testCommitNumbers, "change log": testChangeLog, "namespaces": testNamespaces,
		"malformed commits": testMalformedCommits, "concurrency": testConcurrency,
	}
	eachIndex(t, func(t *testing.T, ix Index) {
		require.NoError(t, ix.Ping(t.Context()))
		for name, test := range contract {
			t.Run(name, func(t *testing.T) {
				for len(ix.Notices()) > 0 {
					<-ix.Notices()
				}
				test(space{t, ix, name})
			})
		}
		require.NoError(t, ix.Close())
		require.Error(t, ix.Ping(t.Context()))
		_, err := ix.Commit(t.Context(), "closed", nil)
		require.Error(t, err)
	})
}

func testGuards(s space) {
	result := s.commit(
		Txn{Guards: []Guard{Equal("k", nil)}, Ops: []Op{put("k", "1")}},
		Txn{Guards: []Guard{Equal("other", nil), Equal("k", nil), Equal("other", []byte("x"))}, Ops: []Op{put("other", "2")}},
		Txn{Guards: []Guard{Equal("k", []byte("1"))}, Ops: []Op{put("k", "3")}},
	)
	require.Equal(s, []Outcome{
		{Status: Applied},
		{Status: Conflict, Found: []Finding{{Held: true}, {Value: []byte("1")}, {}}},
		{Status: Applied},
	}, result.Outcomes)
	require.Equal(s, [][]byte{[]byte("3"), nil}, s.read(Query{Keys: []string{"k", "other"}}).Values)
}

func testAfter(s space) {
	result := s.commit(
		Txn{Guards: []Guard{TailIs(1, 5)}},
		Txn{After: 1, Ops: []Op{put("skipped", "x")}},
		Txn{After: 2, Ops: []Op{put("skipped", "x")}},
		Txn{},
		Txn{After: 4, Ops: []Op{put("applied", "x")}},
	)
	for i, want := range []Status{Conflict, Skipped, Skipped, Applied, Applied} {
		require.Equal(s, want, result.Outcomes[i].Status)
	}
	require.Nil(s, s.value("skipped"))
	require.NotNil(s, s.value("applied"))
}

func testTails(s space) {
	first := Txn{Guards: []Guard{TailIs(1, 0)}, Ops: []Op{Append(1, records(3))}}
	require.Equal(s, []Outcome{
		{Status: Applied},
		{Status: Conflict, Found: []Finding{{Log: Log{Next: 3, Bytes: 30}}}},
		{Status: Applied},
	}, s.commit(first, first, Txn{Guards: []Guard{TailIs(1, 3)}}).Outcomes)
}

func testAppends(s space) {
	require.Equal(s, Position{}, s.do(Append(1, records(2))))
	require.Equal(s, Position{Lamport: 2}, s.do(Append(math.MaxUint64, records(5))))
	run := Run{Count: 1, Bytes: 7, MaxTime: 8, Arrived: 9, Locator: []byte("\x00\xff")}
	require.Equal(s, Position{First: 2, Lamport: 7}, s.do(Append(1, run)))
	require.Equal(s, Position{First: 3, Lamport: 8, Floor: 8}, s.do(Append(1, Run{})))

	require.Equal(s, Log{Next: 3, Bytes: 27, Time: 8, Arrived: 9}, s.log(1))
	require.Equal(s, []Extent{{Run: records(2)}, {Position: Position{First: 2, Lamport: 7}, Run: run, Before: 20}}, s.extents(ExtentRange{Log: 1, Limit: 9}))
	require.Equal(s, []uint64{5}, s.ends(ExtentRange{Log: math.MaxUint64, Limit: 9}))
}

// The times differ in bits that a double would lose.
func testTimes(s space) {
	var floor uint64
	for _, time := range []uint64{1<<32 - 1, 1 << 32, 5, 1<<53 + 1, 1 << 53, 1<<63 + 1, 1 << 63, math.MaxUint64 - 1, math.MaxUint64, 0} {
		require.Equal(s, floor, s.do(Append(1, Run{Count: 1, MaxTime: time, Arrived: time})).Floor)
		floor = max(floor, time)
		require.Equal(s, floor, s.log(1).Time)
		require.Equal(s, time, s.log(1).Arrived)
	}
}

func testHighPositions(s space) {
	s.do(SetLog(1, Log{Next: MaxSeq - 2, Bytes: MaxSeq - 20}))
	require.EqualValues(s, MaxSeq-2, s.do(Append(1, records(2)), Trim(1, MaxSeq-1)).First)
	require.Equal(s, Log{Next: MaxSeq, Start: MaxSeq - 1, Bytes: MaxSeq}, s.log(1))
	require.Equal(s, []uint64{MaxSeq}, s.ends(ExtentRange{Log: 1, Seq: MaxSeq - 1, Limit: 1}))

	s.do(Append(2, Run{Count: 1<<52 + 1}))
	require.EqualValues(s, 1<<52+3, s.do(Append(2, records(1))).Lamport)
}

func testReceipts(s space) {
	s.do(Append(1, Run{Count: 4, MaxTime: math.MaxUint64}))
	want := s.do(Append(2, records(1)), Append(1, records(1)), Receipt("r", []byte("note")))
	require.Equal(s, Position{First: 4, Lamport: 5, Floor: math.MaxUint64}, want)
	got, note, err := DecodeReceipt(s.value("r"))
	require.NoError(s, err)
	require.Equal(s, want, got)
	require.Equal(s, "note", string(note))
}

func testTrim(s space) {
	s.do(Append(1, records(10)))
	for _, step := range [][2]uint64{{4, 4}, {2, 4}, {math.MaxUint64, 10}} {
		s.do(Trim(1, step[0]))
		require.Equal(s, Log{Next: 10, Start: step[1], Bytes: 100}, s.log(1))
	}
	s.do(DeleteLog(1))
	require.Zero(s, s.log(1))
	require.Equal(s, []uint64{10}, s.ends(ExtentRange{Log: 1, Limit: 9}))
}

func testExtents(s space) {
	for range 3 {
		s.do(Append(1, records(1)), Append(2, records(2)), Append(3, records(3)))
	}
	for r, want := range map[ExtentRange][]uint64{
		{2, 0, 9, false, false}: {2, 4, 6}, {2, 1, 2, false, false}: {2, 4}, {2, 2, 9, false, false}: {4, 6},
		{2, 6, 9, false, false}: nil, {2, math.MaxUint64, 9, false, false}: nil, {2, 0, 0, false, false}: nil, {4, 0, 9, false, false}: nil,
		{2, 6, 9, true, false}: {6, 4, 2}, {2, 5, 1, true, false}: {4}, {2, 1, 9, true, false}: nil, {2, 6, 0, true, false}: nil,
		{3, math.MaxUint64, 2, true, false}: {9, 6}, {1, 0, 9, true, false}: nil, {4, 9, 9, true, false}: nil,
		{2, 4, 3, false, true}: {6, 3, 6}, {0, 0, 2, false, true}: {1, 2}, {3, 9, 9, false, true}: nil,
	} {
		require.Equal(s, want, s.ends(r), "%+v", r)
	}
}

func testReplacingExtents(s space) {
	for range 4 {
		s.do(Append(1, records(2)), Append(2, records(2)))
	}
	merged := Extent{Position: Position{First: 2, Lamport: 4}, Run: records(4), Before: 20}
	s.do(DropExtents(1, 2, 6), AddExtent(1, merged))
	require.Equal(s, []uint64{2, 6, 8}, s.ends(ExtentRange{Log: 1, Limit: 9}))
	require.Equal(s, []Extent{merged}, s.extents(ExtentRange{Log: 1, Seq: 2, Limit: 1}))

	s.do(Append(1, records(1)), DropExtents(1, 0, math.MaxUint64), Append(1, records(1)))
	require.Equal(s, []uint64{10}, s.ends(ExtentRange{Log: 1, Limit: 9}))
	require.Len(s, s.ends(ExtentRange{Log: 2, Limit: 9}), 4)
}

func testScans(s space) {
	for _, key := range []string{"A", "A\x00", "Ab", "Ac", "A\xff", "A\xff\xff", "B", "Z", "[", "unlisted"} {
		s.do(put(key, "x"))
	}
	s.do(Delete("Ac"))
	for scan, want := range map[Scan][]string{
		{"A", "", 9}: {"A", "A\x00", "Ab", "A\xff", "A\xff\xff"}, {"A", "A", 2}: {"A\x00", "Ab"},
		{"A\xff", "", 9}: {"A\xff", "A\xff\xff"}, {"Z", "A", 9}: {"Z"},
		{"A", "B", 9}: nil, {"A", "", 0}: nil, {"u", "", 9}: nil, {"", "", 9}: nil,
	} {
		require.Equal(s, want, s.scan(scan), "%#v", scan)
	}
}

func testBinaryKeys(s space) {
	var everyByte []byte
	for b := range 256 {
		everyByte = append(everyByte, byte(b))
	}
	for _, key := range []string{"K" + string(everyByte), "{tag}\r\n", "\xff", strings.Repeat("k", MaxKeySize)} {
		s.do(Put(key, everyByte))
		require.Equal(s, everyByte, s.value(key))
		s.commit(Txn{Guards: []Guard{Equal(key, everyByte)}, Ops: []Op{Delete(key)}})
		require.Nil(s, s.value(key))
	}
}

// Lua's unpack stops at 8,000 values.
func testLargeCommit(s space) {
	const count = 8100
	keys, writes, deletes := make([]string, count), make([]Txn, count), make([]Op, count)
	for i := range keys {
		keys[i] = fmt.Sprintf("K%05d", i)
		writes[i], deletes[i] = Txn{Ops: []Op{put(keys[i], keys[i]), Append(1, records(1))}}, Delete(keys[i])
	}
	require.EqualValues(s, count-1, s.commit(writes...).Outcomes[count-1].Position.First)
	require.Equal(s, keys, s.scan(Scan{Prefix: "K", Limit: 2 * count}))
	require.True(s, slices.EqualFunc(keys, s.read(Query{Keys: keys}).Values, func(k string, v []byte) bool { return k == string(v) }))
	require.Len(s, s.ends(ExtentRange{Log: 1, Limit: 2 * count}), count)

	s.commit(Txn{Ops: deletes}, Txn{Ops: []Op{DropExtents(1, 0, count)}})
	require.Empty(s, s.scan(Scan{Prefix: "K", Limit: 1}))
	require.Nil(s, s.value(keys[count-1]))
	require.Empty(s, s.ends(ExtentRange{Log: 1, Limit: 1}))
}

func testNotices(s space) {
	s.do(Append(7, records(1)), Wake(3), Append(7, records(1)))
	require.Equal(s, Notice{Namespace: s.name, Commit: 1, Logs: []uint64{3, 7}}, s.notice())
	s.do(Append(7, Run{}))
	s.do(put("k", "x"))
	n := s.notice()
	require.EqualValues(s, 2, n.Commit, "a commit that changes nothing sends no notice")
	require.Empty(s, n.Logs)
}

func testCommitNumbers(s space) {
	write := Txn{Ops: []Op{put("k", "x")}}
	require.Zero(s, s.commit().Commit)
	require.EqualValues(s, 1, s.commit(write, write).Commit)
	require.EqualValues(s, 1, s.commit(Txn{Guards: []Guard{Equal("k", nil)}, Ops: write.Ops}, Txn{Ops: []Op{Trim(1, 5)}}).Commit)
	require.EqualValues(s, 2, s.commit(write).Commit)
	require.EqualValues(s, 2, s.read(Query{}).Commit)
}

// The model test replays the change log.
func testChangeLog(s space) {
	numbers := func(after uint64, limit int) (commits []uint64) {
		changes, err := s.index.Changes(s.Context(), s.name, after, limit)
		require.NoError(s, err)
		for _, c := range changes {
			commits = append(commits, c.Commit)
		}
		return commits
	}
	require.Empty(s, numbers(0, 9))
	for range keptChanges + 2 {
		s.do(put("k", "x"))
	}
	require.Equal(s, []uint64{3, 4}, numbers(0, 2))
	require.Len(s, numbers(0, 2*keptChanges), keptChanges)
	require.Equal(s, []uint64{keptChanges + 2}, numbers(keptChanges+1, 9))
	require.Empty(s, numbers(keptChanges+2, 9))
	require.Empty(s, numbers(0, 0))
}

func testNamespaces(s space) {
	s.do(put("K", "x"), Append(1, records(1)))
	other := space{s.T, s.index, s.name + ":values"}
	require.Nil(s, other.value("K"))
	require.Empty(s, other.scan(Scan{Prefix: "K", Limit: 1}))
	require.Equal(s, Result{Commit: 1, Outcomes: []Outcome{{Status: Applied}}}, other.commit(Txn{Ops: []Op{Append(1, records(1))}}))

	for _, name := range []string{"", ".format", "a}b"} {
		_, commitErr := s.index.Commit(s.Context(), name, nil)
		_, readErr := s.index.Read(s.Context(), name, Query{Keys: []string{"K"}})
		_, changesErr := s.index.Changes(s.Context(), name, 0, 1)
		for _, err := range []error{commitErr, readErr, changesErr} {
			require.ErrorContains(s, err, "cannot name a namespace")
		}
	}
}

func testMalformedCommits(s space) {
	for _, bad := range []Txn{
		{After: -1}, {After: 2}, {After: 9},
		{Ops: []Op{put("", "x")}}, {Ops: []Op{put("k", "")}}, {Ops: []Op{{}}},
		{Ops: []Op{Receipt(strings.Repeat("k", MaxKeySize+1), nil)}},
	} {
		_, err := s.index.Commit(s.Context(), s.name, []Txn{{Ops: []Op{put("good", "x")}}, bad})
		require.ErrorContains(s, err, "transaction 2")
	}
	require.Nil(s, s.value("good"))
	require.Zero(s, s.read(Query{}).Commit)
}

// Each commit adds one record, so a read from one state finds the same number in all its parts.
func testConcurrency(s space) {
	var writers errgroup.Group
	writers.SetLimit(8)
	firsts, want := make([]uint64, 100), make([]uint64, 100)
	for i := range firsts {
		want[i] = uint64(i)
		writers.Go(func() error {
			result, err := s.index.Commit(s.Context(), s.name, []Txn{{Ops: []Op{Append(1, records(1))}}})
			if err != nil {
				return err
			}
			firsts[i] = result.Outcomes[0].Position.First
			got, err := s.index.Read(s.Context(), s.name, Query{Logs: []uint64{1}, Extents: []ExtentRange{{Log: 1, Limit: 999}}})
			if err == nil && (got.Commit < result.Commit || got.Logs[0].Next != got.Commit || len(got.Extents[0]) != int(got.Commit)) {
				return fmt.Errorf("after commit %d, read %+v", result.Commit, got)
			}
			return err
		})
	}
	require.NoError(s, writers.Wait())
	require.ElementsMatch(s, want, firsts)
}
