package aql

import (
	"context"
	"errors"
	"slices"
	"strings"
	"unicode"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/millrace-streams/millrace/internal/jsonscan"
)

type feature string

const (
	featureAggregate     feature = "aggregate"
	featureFromArray     feature = "fromArray"
	featureInterpolation feature = "interpolation"
	featureLimit         feature = "limit"
	featureMultiEmission feature = "multiEmission"
	featureSpread        feature = "spread"
	featureSubQuery      feature = "subQuery"
)

// features says of each whether a query must enable it, and the last Endpoint that supports it.
var features = []struct {
	name feature
	beta bool
	upTo Endpoint
}{
	{featureMultiEmission, true, Bounded},
	{featureAggregate, true, Subscribe},
	{featureSubQuery, true, Bounded},
	{featureLimit, false, Subscribe},
	{featureInterpolation, true, SubscribeMonotonic},
	{featureFromArray, true, Bounded},
	{featureSpread, true, SubscribeMonotonic},
}

var endpointNames = [...]string{Bounded: "query", Subscribe: "subscribe", SubscribeMonotonic: "subscribe_monotonic"}

func (p *parser) use(f feature, at int) {
	if _, ok := p.used[f]; !ok {
		p.used[f] = at
	}
}

func (p *parser) checkFeatures() {
	var missing []string
	first := len(p.text)
	for _, f := range features {
		at, used := p.used[f.name]
		if used && p.options.Endpoint > f.upTo {
			p.failAt(at, "the feature %s is not supported on endpoint %s", f.name, endpointNames[p.options.Endpoint])
		}
		if used && f.beta && !p.enabled[f.name] {
			missing, first = append(missing, string(f.name)), min(first, at)
		}
	}
	if missing != nil {
		p.failAt(first, `the query uses beta features that are not enabled: %s; name them in a first line "PRAGMA features := …"`,
			strings.Join(missing, " "))
	}
}

// preamble reads the pragmas and FEATURES(…). Unknown pragmas and features are ignored, as they may
// belong to a later Actyx.
func (p *parser) preamble(q *Query) {
	for at := p.skip(); p.accept("PRAGMA"); at = p.skip() {
		p.while(unicode.IsSpace)
		name := p.while(isWordPart)
		if name == "" {
			p.expected("the name of a pragma")
		}
		start, body := p.pragmaValue(at)
		switch {
		case name == "features":
			for word := range strings.FieldsSeq(body) {
				p.enabled[feature(word)] = true
			}
		case name != "events":
		case p.options.Endpoint != Bounded:
			p.failAt(at, "PRAGMA events is not supported on endpoint %s", endpointNames[p.options.Endpoint])
		default:
			q.events, q.hasEvents = p.pragmaEvents(q.events, start, body), true
		}
	}
	if p.accept("FEATURES(") {
		for p.err == nil && !p.accept(")") {
			word := p.while(isWordPart)
			if word == "" {
				p.expected(`the name of a feature or ")"`)
			}
			p.enabled[feature(word)] = true
		}
	}
}

// pragmaValue returns the value of the pragma that starts at that place, and where the value starts.
func (p *parser) pragmaValue(at int) (int, string) {
	p.while(func(c rune) bool { return c != '\n' && unicode.IsSpace(c) })
	if p.take(":=") {
		start := p.pos
		return start, p.while(func(c rune) bool { return c != '\n' && c != '\r' })
	}
	if !p.take("\n") {
		p.expected(`":=" or the end of the line`)
	}
	start := p.pos
	for line := range strings.Lines(p.rest()) {
		end := p.pos
		if p.pos += len(line); strings.TrimSpace(line) == "ENDPRAGMA" {
			return start, p.text[start:end]
		}
	}
	p.failAt(at, "expected a line ENDPRAGMA to close the pragma that starts here")
	return start, ""
}

func (p *parser) pragmaEvents(events eventList, at int, body string) eventList {
	for line := range strings.Lines(body) {
		if strings.TrimSpace(line) != "" {
			event, err := parseEvent([]byte(line), p.options.Now.UnixMicro())
			if err != nil {
				p.failAt(at, "expected an event of PRAGMA events: %v", err)
				break
			}
			offset := uint64(len(events))
			event.Key = Key{Lamport: offset + 1, Stream: ZeroStream, Offset: offset}
			events = append(events, event)
		}
		at += len(line)
	}
	return events
}

func parseEvent(line []byte, now int64) (Event, error) {
	if err := jsonscan.Check(line); err != nil {
		return Event{}, err
	}
	var fields struct {
		Timestamp *int64         `json:"timestamp"`
		Time      *string        `json:"time"`
		Tags      []string       `json:"tags"`
		AppID     *string        `json:"appId"`
		Payload   jsontext.Value `json:"payload"`
	}
	if json.Unmarshal(line, &fields, jsontext.AllowDuplicateNames(true), jsontext.AllowInvalidUTF8(true)) != nil {
		return Event{}, errors.New(`an object in which "timestamp" is an integer, "time" and "appId" are strings, and "tags" is an array of strings`)
	}
	event := Event{Time: now, AppID: []byte("com.actyx.test"), Payload: fields.Payload}
	if event.Payload == nil {
		return Event{}, errors.New(`"payload" is missing`)
	}
	if fields.Timestamp != nil {
		event.Time = *fields.Timestamp
	} else if fields.Time != nil {
		l := lexer{text: *fields.Time}
		if event.Time = l.time(); l.err != nil || l.rest() != "" {
			return Event{}, errors.New(`"time" is not a time with a zone, such as 2021-07-20T09:53:07Z`)
		}
	}
	if fields.AppID != nil {
		event.AppID = []byte(*fields.AppID)
	}
	slices.Sort(fields.Tags)
	for _, tag := range slices.Compact(fields.Tags) {
		if tag == "" {
			return Event{}, errors.New("a tag is empty")
		}
		event.Tags = append(event.Tags, []byte(tag))
	}
	return event, nil
}

// eventList is a Source over events in ascending order.
type eventList []Event

func (l eventList) Scan(ctx context.Context, where *Where, order Order, each func(*Event) error) error {
	events := slices.All(l)
	if order == Descending {
		events = slices.Backward(l)
	}
	for i := range events {
		err := ctx.Err()
		if err == nil && where.Match(&l[i]) {
			err = each(&l[i])
		}
		if err != nil {
			return err
		}
	}
	return nil
}
