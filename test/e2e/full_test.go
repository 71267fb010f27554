package e2e

import (
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

const trimFirst = `{"records":[{"headers":[["","dHJpbQ=="]],"body":"AAAAAAAAAAE="}]}`

// prepareForFull makes the streams that requireFreeingOnly uses.
func prepareForFull(t *testing.T, c testenv.Client) {
	filled(t, c, "kept", 2)
	filled(t, c, "doomed", 1)
	c.Do(t, http.MethodPost, "/v1/stream/kept", `"produced"`, asProducer("p", 0)...).Require(t, http.StatusOK)
	c.Do(t, http.MethodPut, "/v1/stream/sliding", "x", "Stream-TTL", "20").Require(t, http.StatusCreated)
	c.Do(t, http.MethodPut, "/v1/stream/trimmed", "x", "Stream-Storage-Class", "express").Require(t, http.StatusCreated)
}

func requireFreeingOnly(t *testing.T, s *testenv.Server, cause string) {
	t.Helper()
	for _, refused := range []testenv.Response{
		s.Do(t, http.MethodPost, "/v1/stream/kept", "9", asJSON...),
		s.Do(t, http.MethodPost, "/v1/stream/trimmed", "y", "Content-Type", "application/octet-stream"),
		s.Do(t, http.MethodPut, "/v1/stream/new", ""),
	} {
		requireRetryLater(t, refused)
		require.Contains(t, refused.Body, "storage is full")
	}
	awaitTrouble(t, s, "storage_full", http.StatusOK, cause)
	require.Len(t, stream("kept").readAll(t, s.Client), 3)
	require.Equal(t, []int{0, 1, 2}, eventStream("kept").consume(t, s.Client, "").seqs())
	s.Do(t, http.MethodGet, "/v1/stream/sliding", "").Require(t, http.StatusOK)
	s.Do(t, http.MethodPost, "/v1/streams/trimmed/records", trimFirst, append(asJSON, "S2-Format", "base64")...).Require(t, http.StatusOK)
	s.Do(t, http.MethodGet, stream("trimmed").from(0), "").Require(t, http.StatusGone)
	s.Do(t, http.MethodDelete, "/v1/stream/doomed", "").Require(t, http.StatusNoContent)
}

func awaitRoom(t *testing.T, c testenv.Client) {
	testenv.WaitFor(t, "appends to resume", func() bool {
		return c.Do(t, http.MethodPost, "/v1/stream/kept", "3", asJSON...).Status == http.StatusNoContent
	})
	require.Len(t, stream("kept").readAll(t, c), 4)
}

func TestAFullRedisRefusesOnlyWhatNeedsRoom(t *testing.T) {
	t.Parallel()
	c := testenv.StartCluster(t, 0, fastUpkeep...)
	c.Redis = testenv.StartRedis(t, "--maxmemory", "8mb")
	f, redis := c.AddFrontend(), c.Redis.Client()
	prepareForFull(t, f.Client)
	// Schemas stay in Redis for as long as their stream does.
	large := eventStream("large")
	f.Do(t, http.MethodPost, "/v2/streams", `{"name":"large"}`).Require(t, http.StatusCreated)
	for i := range 12 {
		f.Do(t, http.MethodPut, large.schema(fmt.Sprint("t.n", i)), fmt.Sprintf(`{"title":%s}`, jsonString(60<<10))).Require(t, http.StatusCreated)
	}

	// Both restart while it is full.
	c.Redis.Restart()
	require.NoError(t, redis.ConfigSet(t.Context(), "maxmemory", "1").Err())
	f.Restart()
	requireFreeingOnly(t, f, "maxmemory")
	f.Do(t, http.MethodPost, "/v1/stream/kept", `"produced"`, asProducer("p", 0)...).Require(t, http.StatusNoContent)

	size := func() int64 { return redis.MemoryUsage(t.Context(), defaultKeys+"values", 0).Val() }
	require.Greater(t, size(), int64(600<<10))
	f.Do(t, http.MethodDelete, "/v2/streams/large", "").Require(t, http.StatusNoContent)
	testenv.WaitFor(t, "upkeep to free memory", func() bool { return size() < 100<<10 })
	require.NoError(t, redis.ConfigSet(t.Context(), "maxmemory", "8mb").Err())
	awaitRoom(t, f.Client)
}

// onSmallDisk is a server whose data directory is a file system of its own, which only it can see.
func onSmallDisk(t *testing.T, dir string) testenv.Program {
	wrapper := filepath.Join(t.TempDir(), "millrace")
	script := fmt.Sprintf("#!/bin/sh\nexec unshare --map-root-user --mount sh -c 'mount -t tmpfs -o size=12m none %s && exec %s \"$@\"' - \"$@\"\n",
		dir, testenv.Build(t, "./cmd/millrace"))
	require.NoError(t, os.WriteFile(wrapper, []byte(script), 0o700))
	return testenv.Program{Path: wrapper}
}

func TestAFullDiskRefusesOnlyWhatNeedsRoom(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	s := onSmallDisk(t, dir).StartEmbedded(t, "--upkeep-interval", "50ms", "--sweep-grace", "3s", "--data-dir", dir)
	prepareForFull(t, s.Client)
	large, noise := createStream(t, s.Client, "large"), make([]byte, 200<<10)
	for appends := 0; ; appends++ {
		require.Less(t, appends, 100, "appends of 200 KiB in 12 MiB")
		_, _ = rand.Read(noise)
		resp := s.Do(t, http.MethodPost, large.path(), `"`+base64.StdEncoding.EncodeToString(noise)+`"`, asJSON...)
		if resp.Status != http.StatusNoContent {
			requireRetryLater(t, resp)
			require.Len(t, large.readAll(t, s.Client), appends)
			break
		}
	}
	requireFreeingOnly(t, s, "the disk is full")
	s.Do(t, http.MethodDelete, large.path(), "").Require(t, http.StatusNoContent)
	awaitRoom(t, s.Client)
}
