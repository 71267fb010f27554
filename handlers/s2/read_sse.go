package s2

import (
	"strconv"
	"time"

	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/stream"
)

// sseWire puts each reader's own id in front of the data, which followers share.
//
// It has two kinds of client. A browser's EventSource repeats its request with the last id whenever
// a response ends, even after the end event. S2's TypeScript SDK ignores ids: it asks for the next
// seq_num with its wait rounded down, and gives up after a few connections in a row that brought no record.
type sseWire struct {
	*reading
	head        []byte
	sentRecords bool
}

var (
	eventEnd = []byte("\n\n")
	// neverRetry keeps an EventSource from asking again for a read that is over. No longer delay fits a timer.
	neverRetry = []byte("retry: 2147483647\n")
)

func (w *sseWire) maxAge() time.Duration { return w.SSEMaxAge }
func (w *sseWire) start()                { w.StartSSE() }

// mayCut spares the SDK a cut that would count against it or move the end of its wait. For other clients
// the id carries the wait on, but the last of it is seen through, since reconnecting takes them seconds.
func (w *sseWire) mayCut() bool {
	if dialectOf(w.Call) == sdkDialect {
		return w.sentRecords && valueOf(w.wait) == 0
	}
	return w.idleSince.IsZero() || w.waitLeft() > maxPollWait
}

func (w *sseWire) id() *eventID {
	id := &eventID{next: w.seq, delivered: w.delivered}
	if w.showsIdle {
		id.idleSince = w.idleSince.UnixMilli()
	}
	return id
}

// event takes nil for no id.
func (w *sseWire) event(name string, id *eventID, data []byte) error {
	if w.head = append(append(w.head[:0], "event: "...), name...); id != nil {
		w.head = id.appendTo(append(w.head, "\nid: "...), dialectOf(w.Call))
	}
	w.head = append(w.head, "\ndata: "...)
	return w.SendFrame(w.head, data, eventEnd)
}

func (w *sseWire) batch(encoded []byte) error {
	w.sentRecords = true
	return w.event("batch", w.id(), encoded)
}

// heartbeat has an id, or a reader who began at the tail would resume at a later one.
// Before the first record there is none to name, unless the request would not lead back there.
func (w *sseWire) heartbeat() error {
	var data []byte
	if dialectOf(w.Call) == sdkDialect {
		data = pingData(tailOf(w.view))
	}
	if w.seq == 0 && w.at == 0 && w.from != fromTailOffset && !w.resumed && !w.showsIdle {
		return w.event("ping", nil, data)
	}
	return w.event("ping", w.id(), data)
}

func pingData(tail position) []byte {
	data := strconv.AppendInt([]byte(`{"timestamp":`), time.Now().UnixMilli(), 10)
	return append(appendJSONPlace(append(data, `,"tail":`...), tail), "}}"...)
}

func (w *sseWire) done() error {
	if dialectOf(w.Call) == sdkDialect {
		return w.SendFrame(neverRetry, []byte("data: [DONE]\n\n"))
	}
	return w.SendFrame(neverRetry, []byte("event: done\ndata: \n\n"))
}

func (w *sseWire) fail(e *fault.Error) error {
	if e == errStopping {
		return w.cut()
	}
	var id *eventID
	if stream.IsAbsent(e) {
		// A stream that is made again under the name must be read from its start. The SDK goes by pings, and others by ids.
		if id = (&eventID{delivered: w.delivered}); dialectOf(w.Call) == sdkDialect {
			if err := w.event("ping", id, pingData(position{})); err != nil {
				return err
			}
		}
	}
	_, body := errorBody(e, w.ID())
	return w.event("error", id, body)
}

// cut ends the response so that its client reconnects.
func (w *sseWire) cut() error {
	// Only at the tail, because the SDK goes on from the tail that a ping tells.
	if !w.idleSince.IsZero() && w.seq == w.view.Next {
		w.showsIdle = true
		if err := w.heartbeat(); err != nil {
			return err
		}
	}
	// The SDK takes a response that ends between events for a finished read, and reconnects only if it ends inside one.
	return w.SendFrame([]byte(": reconnect\n"))
}
