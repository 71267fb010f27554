package index

import (
	"bytes"
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

// BenchmarkCommit reports the CPU that Redis spends on an append, which is what limits one namespace.
func BenchmarkCommit(b *testing.B) {
	const streams, batch = 256, 64
	server := testenv.StartRedis(b)
	ix, err := OpenRedis(b.Context(), server.URL, 10*time.Second)
	require.NoError(b, err)
	defer ix.Close()
	row, txns := bytes.Repeat([]byte("r"), 90), make([]Txn, streams)
	for i := range txns {
		key := fmt.Sprint("Sbench-", i)
		_, err := ix.Commit(b.Context(), "ns", []Txn{{Ops: []Op{Put(key, row)}}})
		require.NoError(b, err)
		run := Run{Count: 1, Bytes: 256, MaxTime: 1 << 40, Arrived: 1 << 40, Locator: row[:28]}
		txns[i] = Txn{Made: 1 << 40, Guards: []Guard{Equal(key, row)}, Ops: []Op{Append(uint64(i+1)<<30, run)}}
	}
	cpu := func() (seconds float64) {
		info := server.Client().Info(b.Context(), "cpu").Val()
		for _, field := range []string{"used_cpu_sys", "used_cpu_user"} {
			part, err := strconv.ParseFloat(infoField(info, field), 64)
			require.NoError(b, err)
			seconds += part
		}
		return seconds
	}
	before, commits := cpu(), 0
	for ; b.Loop(); commits++ {
		from := commits * batch % streams
		_, err := ix.Commit(b.Context(), "ns", txns[from:from+batch])
		require.NoError(b, err)
	}
	b.ReportMetric((cpu()-before)*1e6/float64(commits*batch), "redis-µs/append")
}
