package index

import (
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

// space is one namespace of an index, whose calls must succeed.
type space struct {
	*testing.T
	index Index
	name  string
}

func (s space) commit(txns ...Txn) Result {
	s.Helper()
	result, err := s.index.Commit(s.Context(), s.name, txns)
	require.NoError(s, err)
	return result
}

func (s space) do(ops ...Op) Position {
	s.Helper()
	outcome := s.commit(Txn{Ops: ops}).Outcomes[0]
	require.Equal(s, Applied, outcome.Status)
	return outcome.Position
}

func (s space) read(q Query) Snapshot {
	s.Helper()
	snapshot, err := s.index.Read(s.Context(), s.name, q)
	require.NoError(s, err)
	return snapshot
}

func (s space) value(key string) []byte { return s.read(Query{Keys: []string{key}}).Values[0] }
func (s space) log(log uint64) Log      { return s.read(Query{Logs: []uint64{log}}).Logs[0] }
func (s space) scan(scan Scan) []string { return orNil(s.read(Query{Scans: []Scan{scan}}).Scans[0]) }

func (s space) extents(r ExtentRange) []Extent {
	return s.read(Query{Extents: []ExtentRange{r}}).Extents[0]
}

func (s space) ends(r ExtentRange) (ends []uint64) {
	for _, e := range s.extents(r) {
		ends = append(ends, e.End())
	}
	return ends
}

// notice returns the namespace's next notice.
func (s space) notice() Notice {
	for {
		if n := testenv.Receive(s, "a notice", s.index.Notices()); n.Namespace == s.name {
			return n
		}
	}
}

func orNil[T any](s []T) []T {
	if len(s) == 0 {
		return nil
	}
	return s
}

func put(key, value string) Op { return Put(key, []byte(value)) }

func records(count uint64) Run { return Run{Count: count, Bytes: 10 * count, Locator: []byte("at")} }

// eachIndex runs a test on a fresh index of each kind.
func eachIndex(t *testing.T, test func(*testing.T, Index)) {
	t.Run("embedded", func(t *testing.T) {
		e := openEmbedded(t, filepath.Join(t.TempDir(), "index"))
		e.db.NoSync = true // these tests make thousands of commits, and cut no power
		test(t, e)
	})
	t.Run("redis", func(t *testing.T) { test(t, openRedis(t, testenv.StartRedis(t, "--appendfsync", "no").URL)) })
}
