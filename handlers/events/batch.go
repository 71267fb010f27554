package events

import (
	"bytes"
	"fmt"
	"unicode/utf8"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/event"
	"github.com/millrace-streams/millrace/internal/isotime"
	"github.com/millrace-streams/millrace/internal/jsonscan"
	"github.com/millrace-streams/millrace/segment"
)

// The contract's limits. Lengths are in characters.
const (
	maxBatchEvents       = 1000
	maxKeyLength         = 256
	maxHeaders           = 20
	maxHeaderNameLength  = 64
	maxHeaderValueLength = 256
)

// submitted is an event as it was sent. Its bytes mostly point into the request's body.
type submitted struct {
	key, eventType, data []byte
	time                 string
	headers              segment.Headers
}

// batchParser reads a publish request, and notes every problem on its way.
type batchParser struct {
	*jsonscan.Decoder
	events   []submitted
	count    int
	problems handlers.Problems
}

func parseBatch(body []byte) ([]submitted, error) {
	var p batchParser
	err := jsonscan.Walk(body, func(d *jsonscan.Decoder) error {
		p.Decoder = d
		return p.request()
	})
	if err != nil {
		return nil, err
	}
	return p.events, p.problems.Err()
}

func (p *batchParser) request() error {
	const example = `Send {"events": [{"type": "order.placed", "data": {}}]}.`
	if p.PeekKind() != '{' {
		p.problems.Add("body", "must be a JSON object", example)
		return p.SkipValue()
	}
	err := p.Members(func(name []byte) error {
		if string(name) != "events" || p.PeekKind() != '[' {
			return p.SkipValue()
		}
		if p.count > 0 {
			p.problems.Add("events", "is given more than once", "Put all events in one array.")
		}
		return p.Elements(p.event)
	})
	if p.count == 0 {
		p.problems.Add("events", "must be an array of at least one event", example)
	} else if p.count > maxBatchEvents {
		p.problems = append(handlers.Problems{{
			Field: "events", Issue: fmt.Sprintf("holds %d events, and the limit is %d", p.count, maxBatchEvents),
			Suggestion: "Split the batch over several requests.",
		}}, p.problems...)
	}
	return err
}

// refuse notes a problem with a field of the current event.
func (p *batchParser) refuse(field, issue, suggestion string) {
	p.problems.Add(fmt.Sprintf("events[%d]%s", p.count-1, field), issue, suggestion)
}

func (p *batchParser) event() error {
	if p.count++; p.count > maxBatchEvents {
		return p.SkipValue()
	}
	if p.PeekKind() != '{' {
		p.refuse("", "must be an object", `Send {"type": "order.placed", "data": {}}.`)
		return p.SkipValue()
	}
	var (
		e                  submitted
		key, name, instant []byte
	)
	err := p.Members(func(field []byte) (err error) {
		switch string(field) {
		case "data":
			e.data, err = p.ReadValue()
		case "type":
			name, err = p.ReadValue()
		case "key":
			key, err = p.ReadValue()
		case "timestamp":
			instant, err = p.ReadValue()
		case "headers":
			e.headers, err = p.headers()
		default:
			err = p.SkipValue()
		}
		return err
	})
	if err != nil {
		return err
	}
	e.key, e.eventType, e.time = p.text(".key", key, maxKeyLength), p.eventType(name), p.timestamp(instant)
	p.checkData(e.data)
	p.events = append(p.events, e)
	return nil
}

// absent takes null for a field that was left out, as many serialisers write it.
func absent(value []byte) bool { return value == nil || value[0] == 'n' }

// text returns nil for a value that is absent or refused.
func (p *batchParser) text(field string, value []byte, limit int) []byte {
	if absent(value) {
		return nil
	}
	text, issue := checkText(value, limit)
	if issue != "" {
		p.refuse(field, issue, fmt.Sprintf("Send a string of at most %d characters.", limit))
	}
	return text
}

func checkText(value []byte, limit int) (text []byte, issue string) {
	text, ok := jsonscan.Unquote(value)
	switch {
	case value[0] != '"':
		return nil, "must be a string"
	case !ok:
		return nil, "has an escape that is half of a surrogate pair"
	case len(text) > limit && utf8.RuneCount(text) > limit:
		return nil, fmt.Sprintf("is %d characters long, and the limit is %d", utf8.RuneCount(text), limit)
	}
	return text, ""
}

const typeSuggestion = "Use lower-case words joined by dots, such as 'order.placed'."

func (p *batchParser) eventType(value []byte) []byte {
	if absent(value) {
		p.refuse(".type", "is required", typeSuggestion)
		return nil
	}
	name, _ := jsonscan.Unquote(value)
	if value[0] != '"' {
		p.refuse(".type", "must be a string", typeSuggestion)
	} else if !event.ValidType(name) {
		issue, suggestion := badType(string(name))
		p.refuse(".type", issue, suggestion)
	}
	return name
}

func badType(name string) (issue, suggestion string) {
	suggestion, name = typeSuggestion, fmt.Sprintf("%.140s", name)
	if better, ok := event.SuggestType(name); ok {
		suggestion = fmt.Sprintf("Use '%s' instead of '%s'.", better, name)
	}
	return fmt.Sprintf("'%s' does not match the pattern '%s'", name, event.TypePattern), suggestion
}

func (p *batchParser) timestamp(value []byte) string {
	if absent(value) {
		return ""
	}
	sent, _ := jsonscan.Unquote(value)
	_, text, err := isotime.Parse(string(sent))
	if err != nil {
		p.refuse(".timestamp", err.Error(), "Send a time such as 2026-03-14T10:23:45.123Z, or leave it out.")
	}
	return text
}

func (p *batchParser) checkData(data []byte) {
	switch {
	case data == nil:
		p.refuse(".data", "is required", "Send the payload as a JSON object, or {} for none.")
	case data[0] != '{':
		p.refuse(".data", "must be a JSON object", `Wrap the value, as in {"value": 1}.`)
	case len(data) > event.MaxDataSize:
		p.refuse(".data", fmt.Sprintf("is %d bytes, and the limit is %d (1 MB)", len(data), event.MaxDataSize), "Store large content elsewhere and send a reference to it.")
	}
}

func (p *batchParser) headers() (h segment.Headers, err error) {
	if kind := p.PeekKind(); kind != '{' {
		if kind != 'n' {
			p.refuse(".headers", "must be an object of strings", `Send pairs, as in {"X-Source": "web"}.`)
		}
		return nil, p.SkipValue()
	}
	count := 0
	err = p.Members(func(name []byte) error {
		value, err := p.ReadValue()
		if err != nil || absent(value) {
			return err
		}
		if count++; count > maxHeaders {
			return nil
		}
		text, issue := checkText(value, maxHeaderValueLength)
		if n := utf8.RuneCount(name); n == 0 || n > maxHeaderNameLength {
			p.refuse(".headers", fmt.Sprintf("has a name of %d characters", n), fmt.Sprintf("Use names of 1 to %d characters.", maxHeaderNameLength))
		} else if hasHeader(h, name) {
			p.refuse(".headers."+string(name), "is given more than once", "Send each header once.")
		} else if issue != "" {
			p.refuse(".headers."+string(name), issue, fmt.Sprintf("Send a string of at most %d characters.", maxHeaderValueLength))
		}
		h = event.AddUserHeader(h, name, text)
		return nil
	})
	if count > maxHeaders {
		p.refuse(".headers", fmt.Sprintf("has %d headers, and the limit is %d", count, maxHeaders), "Move some of them into data.")
	}
	return h, err
}

func hasHeader(h segment.Headers, name []byte) bool {
	for other := range event.UserHeaders(h) {
		if bytes.Equal(other, name) {
			return true
		}
	}
	return false
}
