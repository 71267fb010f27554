package chaos

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

// Faults need a proxy between each frontend and Redis, but Sentinel gives out the primary's own address.
// So each frontend hears Sentinel through a relay, which puts the port of that frontend's proxy in its place.

const (
	// sentinelEvery makes every fourth seed one with Sentinel.
	sentinelEvery = 4
	// Between failovers Sentinel is patient, so that it leaves a restart or a busy machine alone.
	patientMillis, hastyMillis = 600_000, 1000
)

type sentinel struct {
	*testenv.Node
	t      *testing.T
	relays map[*frontend]*relay
}

type relay struct {
	toSentinel *testenv.Proxy
	primary    *testenv.Redis
	ports      atomic.Pointer[strings.Replacer]
}

func portOf(addr string) string { return addr[strings.LastIndex(addr, ":")+1:] }

func startSentinel(t *testing.T, primary *testenv.Redis) *sentinel {
	node := testenv.StartNode(t, nil, "sentinel monitor main 127.0.0.1 "+portOf(primary.Addr)+" 1",
		fmt.Sprint("sentinel down-after-milliseconds main ", patientMillis), "sentinel failover-timeout main 20000")
	node.Do("SENTINEL", "DEBUG", "INFO-PERIOD", 500) // or it takes 10 seconds to find a replica
	return &sentinel{Node: node, t: t, relays: map[*frontend]*relay{}}
}

// urlFor starts a frontend's relay.
func (s *sentinel) urlFor(f *frontend, primary *testenv.Redis) string {
	s.relays[f] = &relay{toSentinel: testenv.NewProxy(s.t, s.Addr)}
	s.route(f, primary)
	listener, err := net.Listen("tcp", testenv.ReserveAddr(s.t))
	require.NoError(s.t, err)
	s.t.Cleanup(func() { listener.Close() })
	go s.relays[f].accept(listener)
	return "redis+sentinel://" + listener.Addr().String() + "/main"
}

func (s *sentinel) route(f *frontend, primary *testenv.Redis) {
	own, proxied := portOf(primary.Addr), portOf(f.toRedis.Addr)
	require.Len(s.t, proxied, len(own), "a reply must keep its length")
	s.relays[f].primary = primary
	s.relays[f].ports.Store(strings.NewReplacer(own, proxied))
}

// inform lets a frontend hear Sentinel again. A new primary gets a new proxy, so the frontend has to move by itself.
func (s *sentinel) inform(f *frontend, primary *testenv.Redis) {
	if s.relays[f].primary != primary {
		f.toRedis.Heal()
		f.toRedis = testenv.NewProxy(s.t, primary.Addr)
		s.route(f, primary)
	}
	s.relays[f].toSentinel.Heal()
}

// discover makes Sentinel look for replicas now, and forget those that are gone.
func (s *sentinel) discover(replica *testenv.Redis) {
	testenv.WaitFor(s.t, "Sentinel to be connected to the primary", func() bool {
		return !strings.Contains(fmt.Sprint(s.Do("SENTINEL", "MASTER", "main")), "disconnected")
	})
	s.Do("SENTINEL", "RESET", "main")
	testenv.WaitFor(s.t, "Sentinel to find the replica", func() bool {
		replicas, err := s.Admin.Do(s.t.Context(), "SENTINEL", "REPLICAS", "main").Slice()
		require.NoError(s.t, err)
		for _, known := range replicas {
			if text := fmt.Sprint(known); strings.Contains(text, replica.Addr) && strings.Contains(text, "master-link-status:ok") {
				return true
			}
		}
		return false
	})
}

// promote has Sentinel find out that the primary is dead, or orders the failover if it is not.
func (s *sentinel) promote(primary, replica *testenv.Redis, frontends []*frontend) {
	for _, f := range frontends {
		s.relays[f].toSentinel.Hang()
	}
	if hasExited(primary.Process) {
		s.Do("SENTINEL", "SET", "main", "down-after-milliseconds", hastyMillis)
		defer s.Do("SENTINEL", "SET", "main", "down-after-milliseconds", patientMillis)
	} else {
		testenv.WaitFor(s.t, "Sentinel to begin a failover", func() bool {
			return s.Admin.Do(s.t.Context(), "SENTINEL", "FAILOVER", "main").Err() == nil
		})
	}
	s.WaitUntil("port:"+portOf(replica.Addr), "SENTINEL", "MASTER", "main")
}

func (r *relay) accept(listener net.Listener) {
	for {
		client, err := listener.Accept()
		if err != nil {
			return
		}
		go r.serve(client)
	}
}

func (r *relay) serve(client net.Conn) {
	defer client.Close()
	server, err := net.Dial("tcp", r.toSentinel.Addr)
	if err != nil {
		return
	}
	defer server.Close()
	go func() {
		_, _ = io.Copy(server, client) // however it ends, the connection is over
		server.Close()
	}()
	for replies := bufio.NewReader(server); ; {
		line, err := replies.ReadString('\n')
		if err == nil {
			_, err = io.WriteString(client, r.ports.Load().Replace(line))
		}
		if err != nil {
			return
		}
	}
}
