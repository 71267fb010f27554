package actyx

import (
	"strconv"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/jsonscan"
	"github.com/millrace-streams/millrace/internal/query"
)

const (
	// eventOverhead is more than the names and numbers of an event with a span take.
	eventOverhead = 512
	// maxEscape is the most bytes that one byte becomes in a JSON string.
	maxEscape = len(`\u0000`)
)

var errEventsSpent = fault.New(fault.RateLimited, "the key's limit of events is used up; go on when its window ends")

// sink gathers results into frames: open, the results with between between them, and close.
// It holds no memory from one frame to the next, so an idle subscription costs the budget nothing.
type sink struct {
	call          *handlers.Call
	open, close   string
	between       byte
	showsCaughtUp bool
	// send delivers a frame, which may be empty, and frees what the call has reserved.
	send func(frame []byte) error

	frame     handlers.Buffer
	uncounted int // events
}

func (s *sink) empty() bool { return len(s.frame.Bytes) == 0 }

// next makes room for a result of at most size bytes.
func (s *sink) next(size int) error {
	if s.frame.Reserve == nil {
		s.frame.Reserve = s.call.Reserve
	}
	if err := s.frame.Room(len(s.open) + 1 + size + len(s.close)); err != nil {
		return err
	}
	if s.empty() {
		s.frame.Bytes = append(s.frame.Bytes, s.open...)
	} else {
		s.frame.Bytes = append(s.frame.Bytes, s.between)
	}
	return nil
}

func (s *sink) add(result []byte) error {
	err := s.next(len(result))
	if err == nil {
		s.frame.Bytes = append(s.frame.Bytes, result...)
	}
	return err
}

// Begin leaves the response to the first Flush, so that an error until then gets its own status.
func (s *sink) Begin() error { return nil }

func (s *sink) Reserve(bytes int) error { return s.call.Reserve(bytes) }

func (s *sink) Event(e *query.Event) error {
	if s.uncounted >= s.call.EventsLeft() {
		return errEventsSpent
	}
	if err := s.next(eventSize(e)); err != nil {
		return err
	}
	s.uncounted++
	s.frame.Bytes = appendEvent(s.frame.Bytes, e, s.showsCaughtUp)
	return nil
}

func (s *sink) Offsets(offsets query.Offsets) error {
	if offsets == nil {
		offsets = query.Offsets{}
	}
	return s.add(marshal(struct {
		Type    string        `json:"type"`
		Offsets query.Offsets `json:"offsets"`
	}{"offsets", offsets}))
}

func (s *sink) Diagnostic(severity query.Severity, message string) error {
	return s.add(marshal(struct {
		Type     string         `json:"type"`
		Severity query.Severity `json:"severity"`
		Message  string         `json:"message"`
	}{"diagnostic", severity, message}))
}

func (s *sink) TimeTravel(newStart query.Key) error {
	return s.add(append(appendKey([]byte(`{"type":"timeTravel","newStart":{`), newStart), "}}"...))
}

func (s *sink) Flush() error {
	s.call.CountEvents(s.uncounted)
	frame := s.frame.Bytes
	if len(frame) > 0 {
		frame = append(frame, s.close...)
	}
	s.frame.Bytes, s.uncounted = nil, 0
	return s.send(frame)
}

// eventSize is the most that appendEvent adds.
func eventSize(e *query.Event) int {
	text := len(e.App) + len(e.Stream)
	for _, tag := range e.Tags {
		text += len(tag) + 1
	}
	if e.Span != nil {
		text += len(e.Span.From.Stream) + len(e.Span.To.Stream)
	}
	return eventOverhead + maxEscape*text + len(e.Payload)
}

func appendEvent(dst []byte, e *query.Event, showsCaughtUp bool) []byte {
	if e.Retracts {
		dst = append(dst, `{"type":"antiEvent",`...)
	} else {
		dst = append(dst, `{"type":"event",`...)
	}
	if span := e.Span; span != nil {
		dst = appendKey(append(dst, `"fromKey":{`...), span.From)
		dst = appendKey(append(dst, `},"toKey":{`...), span.To)
		dst = strconv.AppendUint(append(dst, `},"fromTime":`...), span.FromTime, 10)
		dst = append(strconv.AppendUint(append(dst, `,"toTime":`...), span.ToTime, 10), ',')
	}
	dst = append(appendStamp(dst, e.Key, e.Time), `,"tags":[`...)
	for i, tag := range e.Tags {
		if i > 0 {
			dst = append(dst, ',')
		}
		dst = appendText(dst, tag)
	}
	dst = appendText(append(dst, `],"appId":`...), e.App)
	dst = append(append(dst, `,"payload":`...), e.Payload...)
	if showsCaughtUp {
		dst = strconv.AppendBool(append(dst, `,"caughtUp":`...), e.CaughtUp)
	}
	return append(dst, '}')
}

func appendKey(dst []byte, k query.Key) []byte {
	dst = strconv.AppendUint(append(dst, `"lamport":`...), k.Lamport, 10)
	dst = appendText(append(dst, `,"stream":`...), k.Stream)
	return strconv.AppendUint(append(dst, `,"offset":`...), k.Offset, 10)
}

func appendStamp(dst []byte, k query.Key, time uint64) []byte {
	return strconv.AppendUint(append(appendKey(dst, k), `,"timestamp":`...), time, 10)
}

func appendText[T string | []byte](dst []byte, text T) []byte {
	dst, _ = jsonscan.AppendQuoted(dst, text) // the engine gives only UTF-8
	return dst
}
