package testenv

import (
	"net"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"
)

// Redis is a redis-server that belongs to one test.
type Redis struct {
	*Process
	URL  string // redis://host:port
	Addr string // host:port
	Dir  string // holds the append-only file
}

// StartRedis starts a Redis that syncs every write to disk. Extra arguments override the defaults.
func StartRedis(t testing.TB, extraArgs ...string) *Redis {
	t.Helper()
	program, err := findTool("redis-server")
	require.NoError(t, err)
	addr, dir := ReserveAddr(t), t.TempDir()
	host, port, err := net.SplitHostPort(addr)
	require.NoError(t, err)

	args := []string{
		"--bind", host, "--port", port, "--dir", dir,
		"--appendonly", "yes", "--appendfsync", "always", "--save", "",
	}
	process := Start(t, Command{
		Path: program,
		Args: append(args, extraArgs...),
		// Redis listens while it is still loading its data, so the open port proves too little.
		Ready: func(output string) bool { return strings.Contains(output, "Ready to accept connections") },
	})
	return &Redis{Process: process, URL: "redis://" + addr, Addr: addr, Dir: dir}
}

// Client returns a client that is closed when the test ends.
func (r *Redis) Client() *redis.Client {
	client := redis.NewClient(&redis.Options{Addr: r.Addr})
	r.t.Cleanup(func() { client.Close() })
	return client
}

// AddReplica starts one, and returns once it is in step.
func (r *Redis) AddReplica() *Redis {
	r.t.Helper()
	require.NoError(r.t, r.Client().ConfigSet(r.t.Context(), "repl-diskless-sync-delay", "0").Err())
	host, port, _ := net.SplitHostPort(r.Addr)
	replica := StartRedis(r.t, "--replicaof", host, port)
	client := replica.Client()
	WaitFor(r.t, "the replica", func() bool {
		return strings.Contains(client.Info(r.t.Context(), "replication").Val(), "master_link_status:up")
	})
	return replica
}
