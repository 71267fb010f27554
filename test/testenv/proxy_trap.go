package testenv

import (
	"bytes"
	"slices"
	"sync"
)

// Trap stops one request or reply inside a Proxy, so that a test can act at an exact point
// of an exchange. It springs once, unless HoldEvery made it. Other connections carry on.
type Trap struct {
	proxy   *Proxy
	match   []byte
	onReply bool
	every   bool

	spring sync.Once
	sprung chan struct{}
	caught []byte // set before sprung is closed

	decide  sync.Once
	decided chan struct{}
	deliver bool // set before decided is closed
}

// HoldRequest holds the next request that contains match, before the target has all of it.
func (p *Proxy) HoldRequest(match string) *Trap { return p.arm(&Trap{}, match) }

// HoldEvery is HoldRequest for all such requests until Release or Drop, as for one that its sender will hedge.
func (p *Proxy) HoldEvery(match string) *Trap { return p.arm(&Trap{every: true}, match) }

// HoldReply lets the next request that contains match through, and holds the next bytes that
// come back on its connection. A HoldRequest for the same match catches the same exchange.
func (p *Proxy) HoldReply(match string) *Trap { return p.arm(&Trap{onReply: true}, match) }

// DropReply is HoldReply followed at once by Drop.
func (p *Proxy) DropReply(match string) *Trap {
	trap := p.HoldReply(match)
	trap.Drop()
	return trap
}

// Wait blocks until the trap has sprung, and returns the bytes that it caught.
func (tr *Trap) Wait() []byte {
	tr.proxy.t.Helper()
	Receive(tr.proxy.t, "traffic containing "+string(tr.match), tr.sprung)
	return tr.caught
}

// Release delivers what the trap holds, even if its sender has died meanwhile.
func (tr *Trap) Release() { tr.resolve(true) }

// Drop discards what the trap holds and closes that connection.
func (tr *Trap) Drop() { tr.resolve(false) }

func (tr *Trap) resolve(deliver bool) {
	tr.decide.Do(func() {
		tr.deliver = deliver
		close(tr.decided)
	})
}

// hold blocks until the test decides or the connection closes, and reports whether to deliver.
func (tr *Trap) hold(chunk []byte, closed <-chan struct{}) bool {
	tr.spring.Do(func() {
		tr.caught = bytes.Clone(chunk)
		close(tr.sprung)
	})
	select {
	case <-tr.decided:
		return tr.deliver
	case <-closed:
		return false
	}
}

// maxMatch is how far a match may reach back into the previous read.
const maxMatch = 256

func (p *Proxy) arm(trap *Trap, match string) *Trap {
	p.t.Helper()
	if len(match) == 0 || len(match) > maxMatch {
		p.t.Fatalf("a trap matches 1 to %d bytes, not %d", maxMatch, len(match))
	}
	trap.proxy, trap.match, trap.sprung, trap.decided = p, []byte(match), make(chan struct{}), make(chan struct{})
	p.mu.Lock()
	defer p.mu.Unlock()
	p.traps = append(p.traps, trap)
	return trap
}

// takeTraps disarms and returns the oldest trap of each kind whose match ends in window[fresh:].
func (p *Proxy) takeTraps(window []byte, fresh int) (request, reply *Trap) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.traps = slices.DeleteFunc(p.traps, func(trap *Trap) bool {
		select {
		case <-trap.decided:
			if trap.every {
				return true
			}
		default:
		}
		slot := &request
		if trap.onReply {
			slot = &reply
		}
		if *slot != nil || !bytes.Contains(window[max(0, fresh-len(trap.match)+1):], trap.match) {
			return false
		}
		*slot = trap
		return !trap.every
	})
	return request, reply
}
