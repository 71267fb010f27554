package e2e

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
	bolt "go.etcd.io/bbolt"

	"github.com/millrace-streams/millrace/test/testenv"
)

const indexFile = "index.db"

func TestAnIndexFileThatDoesNotFitStopsTheStart(t *testing.T) {
	t.Parallel()
	other := testenv.StartEmbedded(t, noUpkeep...)
	filled(t, other.Client, "a", 9)
	other.Kill()
	server := testenv.StartEmbedded(t, noUpkeep...)
	dir, want := directory(server.DataDir), filled(t, server.Client, "a", 2)
	older := dir.Get(t, indexFile)
	want = append(want, "2")
	stream("a").append(t, server.Client, "2")
	server.Kill()
	whole, before := dir.Get(t, indexFile), dir.Keys(t)

	for cause, content := range map[string][]byte{
		"is missing or empty":       nil,
		"is damaged":                whole[:100],
		"of its":                    whole[:3*os.Getpagesize()],
		"is an older copy":          older,
		"to another data directory": directory(other.DataDir).Get(t, indexFile),
	} {
		dir.Put(t, indexFile, content)
		require.Contains(t, requireNoStart(t, cause, nil, append(fastUpkeep, "--data-dir", server.DataDir)...), "millrace repair")
		require.Equal(t, before, dir.Keys(t))
		require.True(t, bytes.Equal(content, dir.Get(t, indexFile)))
	}
	dir.Put(t, indexFile, whole)
	objects, away := filepath.Join(server.DataDir, "objects"), filepath.Join(t.TempDir(), "objects")
	require.NoError(t, os.Rename(objects, away))
	requireNoStart(t, "directory objects is missing", nil, "--data-dir", server.DataDir)
	require.NoError(t, os.Rename(away, objects))

	// These are made again.
	flipLastBit(t, dir, "objects/index.stamp")
	dir.Delete(t, "reserve")
	server.Restart()
	require.Equal(t, want, stream("a").readAll(t, server.Client))
}

func TestAnIndexFileThatIsTakenFromARunningServerIsRescued(t *testing.T) {
	t.Parallel()
	server := testenv.StartEmbedded(t, fastUpkeep...)
	dir, want := directory(server.DataDir), filled(t, server.Client, "a", 2)
	dir.Delete(t, indexFile)
	requireRetryLater(t, server.Do(t, http.MethodPost, "/v1/stream/a", "1", asJSON...))
	awaitTrouble(t, server, "index_damaged", http.StatusServiceUnavailable, "rename index.db.rescued-")
	require.Equal(t, want, stream("a").readAll(t, server.Client))
	server.Kill()

	rescued, err := filepath.Glob(filepath.Join(server.DataDir, indexFile+".rescued-*"))
	require.NoError(t, err)
	require.Len(t, rescued, 1)
	require.NoError(t, os.Rename(rescued[0], filepath.Join(server.DataDir, indexFile)))
	server.Restart()
	require.Equal(t, want, stream("a").readAll(t, server.Client))
}

func TestAnOlderIndexFileCopiedOverARunningServersIsNotBelieved(t *testing.T) {
	t.Parallel()
	server := testenv.StartEmbedded(t, noUpkeep...)
	dir := directory(server.DataDir)
	filled(t, server.Client, "a", 2)
	older := dir.Get(t, indexFile)
	stream("a").append(t, server.Client, `"newer"`)
	dir.Put(t, indexFile, older)
	require.GreaterOrEqual(t, server.Do(t, http.MethodPost, "/v1/stream/a", "1", asJSON...).Status, http.StatusInternalServerError)
	awaitTrouble(t, server, "index_damaged", http.StatusServiceUnavailable, "overwritten while in use")
	server.Kill()
	requireNoStart(t, "is an older copy", nil, "--data-dir", server.DataDir)
}

func TestRepairTakesOverFromAnOlderOrLostIndexFile(t *testing.T) {
	t.Parallel()
	for _, kept := range []string{"older", "empty"} {
		t.Run(kept, func(t *testing.T) {
			t.Parallel()
			server := testenv.StartEmbedded(t, noUpkeep...)
			dir, run := directory(server.DataDir), commandsWith(t, nil, "--data-dir", server.DataDir)
			filled(t, server.Client, "a", 2)
			copies := map[string][]byte{"older": dir.Get(t, indexFile)}
			stream("a").append(t, server.Client, `"newer"`)
			require.Contains(t, run(1, "repair"), "stop the server first")
			server.Kill()
			dir.Put(t, indexFile, copies[kept])
			before := dir.Keys(t)
			require.Contains(t, run(0, "repair"), "to 2 are lost")
			require.Equal(t, before, dir.Keys(t))

			run(0, "repair", "--apply")
			after := testenv.StartEmbedded(t, append(fastUpkeep, "--data-dir", server.DataDir)...)
			require.Greater(t, stream("a").append(t, after.Client, "9"), 3)
			awaitSalvaged(t, after.Client, `"newer"`)
		})
	}
}

// inIndexFile changes the first entry of a bucket of the default namespace whose key has a prefix.
func inIndexFile(t *testing.T, dir, bucket, prefix string, change func(b *bolt.Bucket, key, value []byte) error) {
	db, err := bolt.Open(filepath.Join(dir, indexFile), 0o600, &bolt.Options{Timeout: testenv.Patience})
	require.NoError(t, err)
	defer db.Close()
	require.NoError(t, db.Update(func(tx *bolt.Tx) error {
		b := tx.Bucket([]byte("millrace")).Bucket([]byte(bucket))
		key, value := b.Cursor().Seek([]byte(prefix))
		return change(b, bytes.Clone(key), bytes.Clone(value))
	}))
}

func TestDamageInTheIndexFileIsAnErrorThatNamesIt(t *testing.T) {
	t.Parallel()
	flip := func(fromEnd int) func(*bolt.Bucket, []byte, []byte) error {
		return func(b *bolt.Bucket, key, value []byte) error {
			value[len(value)-fromEnd] ^= 1
			return b.Put(key, value)
		}
	}
	const skip, tail = 6, 37 // the bytes of a locator's skip and a log's next, counted from the end
	for name, c := range map[string]struct {
		bucket, prefix string
		change         func(*bolt.Bucket, []byte, []byte) error
		cause          string
	}{
		"locator": {"extents", "", flip(skip), "fails its checksum"},
		"tail":    {"values", "\x00", flip(tail), "fails its checksum"},
		"entry":   {"values", "Salice", func(b *bolt.Bucket, key, _ []byte) error { return b.Delete(key) }, "it should have"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := testenv.StartEmbedded(t, noUpkeep...)
			dir, run := directory(server.DataDir), commandsWith(t, nil, "--data-dir", server.DataDir)
			alice, bob := filled(t, server.Client, "alice", 2), filled(t, server.Client, "bob", 2)
			server.Kill()
			inIndexFile(t, server.DataDir, c.bucket, c.prefix, c.change)
			require.Contains(t, run(1, "verify"), c.cause)

			before, damaged := segments(t, dir), testenv.StartEmbedded(t, append(fastUpkeep, "--data-dir", server.DataDir)...)
			require.Contains(t, damaged.Do(t, http.MethodGet, "/v1/stream/alice", "").Require(t, http.StatusInternalServerError).Body, c.cause)
			awaitTrouble(t, damaged, "index_damaged", http.StatusOK, c.cause)
			if name == "locator" {
				require.Equal(t, bob, stream("bob").readAll(t, damaged.Client))
			}
			testenv.WaitFor(t, "upkeep to give up", func() bool {
				return scrape(t, damaged.Client).sum("millrace_upkeep_passes_total", "outcome=failed") > 0
			})
			damaged.Kill()
			require.Equal(t, before, segments(t, dir))

			run(0, "repair", "--apply")
			damaged.Restart()
			require.Equal(t, bob, stream("bob").readAll(t, damaged.Client))
			require.Equal(t, "1 "+alice[1], recordsOf(t, damaged.Client, "alice", 1)[0])
			require.Greater(t, stream("alice").append(t, damaged.Client, "9"), 2)
		})
	}
}

func TestTheRecordsOfADeletedBasinLeaveTheIndexFile(t *testing.T) {
	t.Parallel()
	server := testenv.StartEmbedded(t, "--upkeep-interval", "0", "--default-storage-class", "express")
	b, _ := makeBasin(t, server.Client, server.Client, "short-lived", `{"create_stream_on_append":true}`)
	var records [][]byte
	for i := range 40 {
		records = append(records, []byte(rand.Text())) // too short to be compressed
		b.do(t, http.MethodPost, fmt.Sprintf("/v1/streams/s%d/records", i%4), fmt.Sprintf(`{"records":[{"body":"%s"}]}`, records[i])).Require(t, http.StatusOK)
	}
	held := func() (count int) {
		content := directory(server.DataDir).Get(t, indexFile)
		for _, record := range records {
			count += min(1, bytes.Count(content, record))
		}
		return count
	}
	require.Equal(t, 40, held())
	server.Do(t, http.MethodDelete, "/v1/basins/short-lived", "").Require(t, http.StatusAccepted)
	server.Kill()
	testenv.StartEmbedded(t, append(fastUpkeep, "--data-dir", server.DataDir)...)
	testenv.WaitFor(t, "the records to go", func() bool { return held() == 0 })
}
