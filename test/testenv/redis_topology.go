package testenv

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"math/big"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"
)

// PKI is a private certificate authority, and a certificate of it for 127.0.0.1 that serves both ends.
type PKI struct {
	CA, Cert, Key string // PEM files
	config        *tls.Config
}

// NewPKI writes the files.
func NewPKI(t testing.TB) *PKI {
	t.Helper()
	dir := t.TempDir()
	write := func(name, kind string, der []byte, err error) string {
		require.NoError(t, err)
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600))
		return filepath.Join(dir, name)
	}
	caPublic, caKey, err := ed25519.GenerateKey(nil)
	require.NoError(t, err)
	public, key, err := ed25519.GenerateKey(nil)
	require.NoError(t, err)
	from, until := time.Now().Add(-time.Hour), time.Now().Add(time.Hour)
	ca := &x509.Certificate{
		SerialNumber: big.NewInt(1), Subject: pkix.Name{CommonName: "authority"}, NotBefore: from, NotAfter: until,
		IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign,
	}
	leaf := &x509.Certificate{
		SerialNumber: big.NewInt(2), Subject: pkix.Name{CommonName: "node"}, NotBefore: from, NotAfter: until,
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, DNSNames: []string{"redis.test"},
	}
	p := &PKI{config: &tls.Config{RootCAs: x509.NewCertPool()}}
	der, err := x509.CreateCertificate(rand.Reader, ca, ca, caPublic, caKey)
	p.CA = write("ca.pem", "CERTIFICATE", der, err)
	ca, err = x509.ParseCertificate(der)
	require.NoError(t, err)
	p.config.RootCAs.AddCert(ca)
	der, err = x509.CreateCertificate(rand.Reader, leaf, ca, public, caKey)
	p.Cert = write("cert.pem", "CERTIFICATE", der, err)
	p.config.Certificates = []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: key}}
	der, err = x509.MarshalPKCS8PrivateKey(key)
	p.Key = write("key.pem", "PRIVATE KEY", der, err)
	return p
}

// Query is the parameters of a Redis URL that name the files.
func (p *PKI) Query() string { return "tls_ca=" + p.CA + "&tls_cert=" + p.Cert + "&tls_key=" + p.Key }

// Node is a redis-server with a configuration file, which may be a Sentinel.
type Node struct {
	*Process
	Addr  string
	Admin *redis.Client // the default user, who has every right
}

// StartNode starts a server that speaks only TLS, and asks clients for a certificate, if pki is not nil.
func StartNode(t testing.TB, pki *PKI, config ...string) *Node {
	t.Helper()
	program, err := findTool("redis-server")
	require.NoError(t, err)
	addr, dir := ReserveAddr(t), t.TempDir()
	options := &redis.Options{Addr: addr, DisableIdentity: true}
	lines := []string{"bind 127.0.0.1", "dir " + dir, "port " + port(addr)}
	if pki != nil {
		options.TLSConfig = pki.config
		lines = append(lines, "port 0", "tls-port "+port(addr), "tls-replication yes", "tls-cluster yes",
			"tls-ca-cert-file "+pki.CA, "tls-cert-file "+pki.Cert, "tls-key-file "+pki.Key)
	}
	args, ready := []string{filepath.Join(dir, "redis.conf")}, "Ready to accept connections"
	if slices.ContainsFunc(config, func(line string) bool { return strings.HasPrefix(line, "sentinel ") }) {
		args, ready = append(args, "--sentinel"), "+monitor"
	} else {
		lines = append(lines, `save ""`, "repl-diskless-sync-delay 0", "repl-ping-replica-period 1")
	}
	require.NoError(t, os.WriteFile(args[0], []byte(strings.Join(append(lines, config...), "\n")+"\n"), 0o600))
	process := Start(t, Command{Path: program, Args: args, Ready: func(output string) bool { return strings.Contains(output, ready) }})
	n := &Node{Process: process, Addr: addr, Admin: redis.NewClient(options)}
	t.Cleanup(func() { n.Admin.Close() })
	return n
}

func port(addr string) string { return addr[strings.LastIndex(addr, ":")+1:] }

// Do runs a command that must succeed.
func (n *Node) Do(args ...any) any {
	n.t.Helper()
	reply, err := n.Admin.Do(context.Background(), args...).Result()
	require.NoError(n.t, err, args)
	return reply
}

// WaitUntil waits for the reply to a command to contain a text.
func (n *Node) WaitUntil(text string, args ...any) {
	n.t.Helper()
	WaitFor(n.t, fmt.Sprint(text, " in ", args), func() bool { return strings.Contains(fmt.Sprint(n.Do(args...)), text) })
}

// Addrs joins the addresses of nodes as a URL does.
func Addrs(nodes ...*Node) string {
	var addrs []string
	for _, n := range nodes {
		addrs = append(addrs, n.Addr)
	}
	return strings.Join(addrs, ",")
}

// SentinelSet is a primary named "main", its replica, and a Sentinel that is quick to fail over.
type SentinelSet struct{ Primary, Replica, Sentinel *Node }

// StartSentinelSet returns once a failover could succeed.
func StartSentinelSet(t testing.TB, pki *PKI, config ...string) SentinelSet {
	t.Helper()
	s := SentinelSet{Primary: StartNode(t, pki, config...)}
	s.Replica = StartNode(t, pki, append([]string{"replicaof 127.0.0.1 " + port(s.Primary.Addr)}, config...)...)
	s.Replica.WaitUntil("master_link_status:up", "INFO", "replication")
	s.Sentinel = StartNode(t, pki, "sentinel monitor main 127.0.0.1 "+port(s.Primary.Addr)+" 1",
		"sentinel down-after-milliseconds main 1000", "sentinel failover-timeout main 3000")
	s.Sentinel.WaitUntil("master-link-status:ok", "SENTINEL", "REPLICAS", "main")
	return s
}

// Shards is a Redis Cluster that is quick to fail over.
type Shards struct {
	Primaries []*Node
	// Replicas are those of the first primaries.
	Replicas []*Node
}

const slots = 16384

// StartShards shares the slots out evenly, and returns once a failover could succeed.
func StartShards(t testing.TB, pki *PKI, primaries, replicas int, config ...string) Shards {
	t.Helper()
	var nodes []*Node
	for i := range primaries + replicas {
		bus := port(ReserveAddr(t))
		n := StartNode(t, pki, append([]string{
			"cluster-enabled yes", "cluster-port " + bus, "cluster-node-timeout 1000", "cluster-replica-validity-factor 0",
		}, config...)...)
		if n.Do("CLUSTER", "SET-CONFIG-EPOCH", i+1); i < primaries {
			n.Do("CLUSTER", "ADDSLOTSRANGE", i*slots/primaries, (i+1)*slots/primaries-1)
		}
		for _, earlier := range nodes {
			earlier.Do("CLUSTER", "MEET", "127.0.0.1", port(n.Addr), bus)
		}
		nodes = append(nodes, n)
	}
	s := Shards{nodes[:primaries:primaries], nodes[primaries:]}
	for i, replica := range s.Replicas {
		replica.WaitUntil(s.Primaries[i].ID(), "CLUSTER", "NODES")
		replica.Do("CLUSTER", "REPLICATE", s.Primaries[i].ID())
		replica.WaitUntil("master_link_status:up", "INFO", "replication")
		for _, n := range nodes {
			n.WaitUntil("slave "+s.Primaries[i].ID(), "CLUSTER", "NODES")
		}
	}
	for _, n := range nodes {
		n.WaitUntil("cluster_state:ok", "CLUSTER", "INFO")
		n.WaitUntil(fmt.Sprint("cluster_slots_ok:", slots), "CLUSTER", "INFO") // the state may not ask for full coverage
		// A handshake that is under way counts as one more node, which a frontend takes for a replica.
		for _, other := range nodes {
			n.WaitUntil(other.ID(), "CLUSTER", "NODES")
		}
		n.WaitUntil(fmt.Sprintf("cluster_known_nodes:%d\r\n", len(nodes)), "CLUSTER", "INFO")
	}
	return s
}

// ID is the node's name in its cluster.
func (n *Node) ID() string { return n.Do("CLUSTER", "MYID").(string) }

// Slot is that of a namespace.
func (s Shards) Slot(namespace string) int {
	return int(s.Primaries[0].Do("CLUSTER", "KEYSLOT", namespace).(int64))
}

// NamespaceOn returns a name whose slot was given to the i-th primary at the start.
func (s Shards) NamespaceOn(i int) string {
	for n := 0; ; n++ {
		name := fmt.Sprint("namespace-", n)
		if slot := s.Slot(name); i*slots/len(s.Primaries) <= slot && slot < (i+1)*slots/len(s.Primaries) {
			return name
		}
	}
}
