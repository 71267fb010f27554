package testenv

import (
	"net"
	"sync"
	"sync/atomic"
	"time"
)

const linkBufferSize = 64 << 10

// link is one client connection of a Proxy, with its connection to the target.
type link struct {
	proxy          *Proxy
	client, server net.Conn

	closeOnce sync.Once
	closed    chan struct{}

	midRequest atomic.Bool // the client has sent bytes since the last reply
	subscriber atomic.Bool
	replyTrap  atomic.Pointer[Trap]
}

func newLink(p *Proxy, client, server net.Conn) *link {
	return &link{proxy: p, client: client, server: server, closed: make(chan struct{})}
}

func (l *link) close() {
	l.closeOnce.Do(func() {
		close(l.closed)
		l.client.Close()
		l.server.Close()
	})
}

func (l *link) forwardRequests() {
	// The buffer starts with the end of the previous read, so that a match may span two.
	buf := make([]byte, maxMatch+linkBufferSize)
	kept := 0
	for {
		n, err := l.client.Read(buf[kept:])
		if err != nil {
			// Half a close lets the target act on all that a dead client sent, as it would without us.
			_ = l.server.(*net.TCPConn).CloseWrite()
			return
		}
		window := buf[:kept+n]
		if !l.forwardRequest(window, kept) {
			l.close()
			return
		}
		kept = copy(buf, window[max(0, len(window)-maxMatch):])
	}
}

func (l *link) forwardRequest(window []byte, fresh int) bool {
	l.proxy.misspellInfo(window, fresh)
	chunk := window[fresh:]
	if isSubscribe(chunk) {
		l.subscriber.Store(true)
	}
	requestTrap, replyTrap := l.proxy.takeTraps(window, fresh)
	if requestTrap != nil && !requestTrap.hold(chunk, l.closed) {
		return false
	}
	if _, latency := l.proxy.faults(); !l.midRequest.Swap(true) {
		time.Sleep(latency)
	}
	if replyTrap != nil {
		l.replyTrap.Store(replyTrap)
	}
	return l.send(l.server, chunk)
}

func (l *link) forwardReplies() {
	buf := make([]byte, linkBufferSize)
	var messages messageFilter
	for {
		n, err := l.server.Read(buf)
		if err != nil {
			return
		}
		l.midRequest.Store(false)
		l.proxy.replied.Add(int64(n))
		chunk := buf[:n]
		if trap := l.replyTrap.Swap(nil); trap != nil && !trap.hold(chunk, l.closed) {
			return
		}
		if l.subscriber.Load() {
			chunk = messages.filter(chunk, l.proxy.shouldDropMessage)
		}
		if !l.send(l.client, chunk) {
			return
		}
	}
}

func (l *link) send(to net.Conn, chunk []byte) bool {
	if hang, _ := l.proxy.faults(); hang != nil {
		select {
		case <-hang:
		case <-l.closed:
			return false
		}
	}
	_, err := to.Write(chunk)
	return err == nil
}
