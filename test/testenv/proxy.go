package testenv

import (
	"bytes"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// Proxy forwards TCP connections to one target and injects faults on the way.
// It starts healthy. Each fault lasts until Heal.
type Proxy struct {
	Addr string

	t testing.TB
	// replied counts the bytes that the target has sent.
	replied atomic.Int64

	mu           sync.Mutex
	target       string
	listener     net.Listener // nil while refusing
	links        map[*link]struct{}
	hang         chan struct{} // while hanging, the channel that Heal closes
	latency      time.Duration
	dropMessages bool
	withoutInfo  bool
	dropped      int
	traps        []*Trap // armed and not yet sprung
}

// NewProxy starts a proxy for the host:port of a server that the test started.
func NewProxy(t testing.TB, targetAddr string) *Proxy {
	t.Helper()
	p := &Proxy{Addr: ReserveAddr(t), t: t, target: targetAddr, links: map[*link]struct{}{}}
	p.Heal()
	t.Cleanup(p.Refuse)
	return p
}

// Hang keeps connections open, and accepts new ones, but passes no bytes.
// What was sent meanwhile arrives after Heal, as it does after a network partition.
func (p *Proxy) Hang() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.hang == nil {
		p.hang = make(chan struct{})
	}
}

// Refuse cuts all connections and refuses new ones.
func (p *Proxy) Refuse() {
	p.mu.Lock()
	if p.listener != nil {
		p.listener.Close()
		p.listener = nil
	}
	p.mu.Unlock()
	p.Cut()
}

// Cut closes the current connections, with whatever they hold. New ones are accepted.
func (p *Proxy) Cut() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for l := range p.links {
		l.close()
	}
}

// Retarget sends new connections to another server of the test's, and cuts those to the last one.
func (p *Proxy) Retarget(targetAddr string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.target != targetAddr {
		p.target = targetAddr
		for l := range p.links {
			l.close()
		}
	}
}

// AddLatency delays each round trip by d, however many packets its request takes.
func (p *Proxy) AddLatency(d time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.latency = d
}

// DropMessages discards Redis pub/sub messages, while subscribers stay connected and their pings are answered.
func (p *Proxy) DropMessages() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.dropMessages = true
}

// KeepInfoFromScripts makes Redis fail each script's call of INFO from now on, as Redis Cloud does. Heal does not end it.
func (p *Proxy) KeepInfoFromScripts() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.withoutInfo = true
}

// misspellInfo changes only the last letter, since what comes before window[fresh:] has been sent.
func (p *Proxy) misspellInfo(window []byte, fresh int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	call := []byte("('INFO")
	for from := max(fresh-len(call)+1, 0); p.withoutInfo && bytes.Contains(window[from:], call); {
		from += bytes.Index(window[from:], call) + len(call)
		window[from-1] = 'X'
	}
}

// DroppedMessages counts the messages that DropMessages has discarded.
func (p *Proxy) DroppedMessages() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.dropped
}

// Connections counts the connections that the target has not yet finished with.
func (p *Proxy) Connections() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.links)
}

// Replied counts the bytes that the target has sent, on all connections.
func (p *Proxy) Replied() int64 { return p.replied.Load() }

// Heal ends Hang, Refuse, AddLatency and DropMessages. It leaves traps alone.
func (p *Proxy) Heal() {
	p.t.Helper()
	p.mu.Lock()
	defer p.mu.Unlock()
	p.latency, p.dropMessages = 0, false
	if p.hang != nil {
		close(p.hang)
		p.hang = nil
	}
	if p.listener == nil {
		listener, err := net.Listen("tcp", p.Addr)
		require.NoError(p.t, err)
		p.listener = listener
		go p.accept(listener)
	}
}

func (p *Proxy) accept(listener net.Listener) {
	for {
		client, err := listener.Accept()
		if err != nil {
			return
		}
		go p.serve(listener, client)
	}
}

func (p *Proxy) serve(listener net.Listener, client net.Conn) {
	p.mu.Lock()
	target := p.target
	p.mu.Unlock()
	server, err := net.Dial("tcp", target)
	if err != nil {
		client.Close()
		return
	}
	l := newLink(p, client, server)
	defer l.close()

	p.mu.Lock()
	if p.listener != listener || p.target != target { // Refuse or Retarget came while dialling
		p.mu.Unlock()
		return
	}
	p.links[l] = struct{}{}
	p.mu.Unlock()

	go l.forwardRequests()
	l.forwardReplies()

	p.mu.Lock()
	delete(p.links, l)
	p.mu.Unlock()
}

func (p *Proxy) faults() (hang <-chan struct{}, latency time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.hang, p.latency
}

// shouldDropMessage decides the fate of one pub/sub message, and counts it if it is lost.
func (p *Proxy) shouldDropMessage() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.dropMessages {
		p.dropped++
	}
	return p.dropMessages
}
