package s2

import (
	"net/http"
	"time"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/fault"
)

// s2sWire sends frames, for as long as the client stays.
type s2sWire struct{ *reading }

func (s2sWire) maxAge() time.Duration { return 0 }
func (s2sWire) mayCut() bool          { return false }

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
