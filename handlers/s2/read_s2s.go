package s2

import (
	"net/http"
	"strconv"
	"time"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/fault"
)

// sseWire puts each reader's own id in front of the data, which followers share.
type sseWire struct {
	*reading
	head []byte
}

var eventEnd = []byte("\n\n")

func (w *sseWire) maxAge() time.Duration { return w.SSEMaxAge }
func (w *sseWire) start()                { w.StartSSE() }

func (w *sseWire) event(name string, withID bool, data []byte) error {
	w.head = append(append(w.head[:0], "event: "...), name...)
	if withID {
		separator := [...]byte{contractDialect: ':', sdkDialect: ','}[dialectOf(w.Call)]
		w.head = appendEventID(append(w.head, "\nid: "...), separator, w.seq, w.delivered)
	}
	w.head = append(w.head, "\ndata: "...)
	return w.SendFrame(w.head, data, eventEnd)
}

func (w *sseWire) batch(encoded []byte) error { return w.event("batch", true, encoded) }

// heartbeat has an id, or a reader who began at the tail would resume at a later one.
// Before the first record there is none to name, unless the request would not lead back there.
func (w *sseWire) heartbeat() error {
	var data []byte
	if dialectOf(w.Call) == sdkDialect {
		data = strconv.AppendInt([]byte(`{"timestamp":`), time.Now().UnixMilli(), 10)
		data = append(appendJSONPlace(append(data, `,"tail":`...), tailOf(w.view)), "}}"...)
	}
	return w.event("ping", w.seq > 0 || w.from == fromTailOffset || w.at > 0, data)
}

func (w *sseWire) done() error {
	if dialectOf(w.Call) == sdkDialect {
		return w.SendFrame([]byte("data: [DONE]\n\n"))
	}
	return w.event("done", false, nil)
}

func (w *sseWire) fail(e *fault.Error) error {
	if e == errStopping {
		// No event, so that EventSource just reconnects. S2's TypeScript SDK takes a response that ends
		// between events for a finished read, and reconnects only if it ends inside one.
		return w.SendFrame([]byte(": reconnect\n"))
	}
	_, body := errorBody(e, w.ID())
	return w.event("error", false, body)
}

type s2sWire struct{ *reading }

func (s2sWire) maxAge() time.Duration { return 0 }

func (w s2sWire) start() {
	h := w.W.Header()
	h.Set("Content-Type", string(s2sMedia))
	h.Set("X-Accel-Buffering", "no") // for nginx
	w.SendStatus(http.StatusOK)
}

func (w s2sWire) batch(encoded []byte) error { return w.SendFrame(encoded) }

// heartbeat reserves nothing, so that a lack of memory ends no idle session.
func (w s2sWire) heartbeat() error {
	var buf handlers.Buffer
	if err := w.codec.begin(&buf); err != nil {
		return err
	}
	if err := w.codec.end(&buf, new(tailOf(w.view))); err != nil {
		return err
	}
	return w.SendFrame(buf.Bytes)
}

// done sends no frame to S2's SDKs, some of which take any terminal frame for an error.
func (w s2sWire) done() error {
	if dialectOf(w.Call) == sdkDialect {
		return nil
	}
	return w.SendFrame(appendTerminalFrame(nil, http.StatusOK, []byte("{}")))
}

func (w s2sWire) fail(e *fault.Error) error {
	status, body := errorBody(e, w.ID())
	return w.SendFrame(appendTerminalFrame(nil, status, body))
}
