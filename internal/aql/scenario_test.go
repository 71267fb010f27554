package aql

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// A scenario in testdata/*.txt is a command, its further lines indented by two spaces, and then the
// lines that it must print, each after "> ". Other lines are blank or start with #.
//
//	eval EXPRESSION        one expression, with no input
//	query TEXT             a bounded query over shop
//	query(OPTIONS) TEXT    desc: requested in descending order; bare: with no feature enabled;
//	                       reads: also print how many events were read; subscribe or monotonic:
//	                       fed one event at a time, with a flush before the first and after each
//
// A value is followed by @ and the Lamport number of its event, or those of the ends of its span.
type scenario struct {
	place, text string
	options     []string
	want        []string
}

const (
	allFeatures = "PRAGMA features := aggregate fromArray interpolation multiEmission spread subQuery\n"
	testStream  = "/..........................................-7"
)

var testOptions = Options{AppID: "com.example.shop", Now: time.Date(2024, 3, 6, 12, 0, 0, 0, time.UTC)}

// shop has an event at noon on each of the first six days of March 2024, with the day as its Lamport number.
var shop = eventList{
	shopEvent(1, "com.example.shop", `{"id":"a","total":50,"paid":true,"items":["nut","bolt"]}`, "order", "order:a"),
	shopEvent(2, "com.example.shop", `{"id":"b","total":120.5,"paid":false,"items":[]}`, "order", "order:b"),
	shopEvent(3, "com.example.my-depot", `{"order":"a","by":"van"}`, "shipped", "shipped:a"),
	shopEvent(4, "com.example.shop", `{"id":"c","total":300,"paid":true,"items":["cog"]}`, "order", "order:c", "rush"),
	shopEvent(5, "com.example.my-depot", `{"order":"a","by":"bike"}`, "shipped", "shipped:a", "rush"),
	shopEvent(6, "com.example.notes", `{ "big": 123456789012345678901234567890, "cold":-4, "a\u0062":"\u00e9\"" }`, "o'clock", `say "hi"`, "café"),
}

func shopEvent(day int, app, payload string, tags ...string) Event {
	e := Event{
		Key:   Key{Lamport: uint64(day), Stream: testStream, Offset: uint64(day - 1)},
		Time:  time.Date(2024, 3, day, 12, 0, 0, 0, time.UTC).UnixMicro(),
		AppID: []byte(app), Payload: []byte(payload),
	}
	for _, tag := range tags {
		e.Tags = append(e.Tags, []byte(tag))
	}
	return e
}

// fleeting counts the events that it gives out, and wipes each afterwards, as a reused buffer would.
type fleeting struct {
	Source
	reads int
}

func (f *fleeting) Scan(ctx context.Context, where *Where, order Order, each func(*Event) error) error {
	buffer := make([]byte, 0, 1024)
	lend := func(text []byte) []byte {
		buffer = append(buffer, text...)
		return buffer[len(buffer)-len(text):]
	}
	err := f.Source.Scan(ctx, where, order, func(e *Event) error {
		f.reads++
		lent := Event{Key: e.Key, Time: e.Time, Payload: lend(e.Payload), AppID: lend(e.AppID)}
		for _, tag := range e.Tags {
			lent.Tags = append(lent.Tags, lend(tag))
		}
		err := each(&lent)
		copy(buffer, bytes.Repeat([]byte("#"), len(buffer)))
		buffer, lent = buffer[:0], Event{}
		return err
	})
	if err != nil {
		return fmt.Errorf("scanning: %w", err)
	}
	return nil
}

func show(r *Result) string {
	line := [...]string{Retraction: "retract ", Warning: "warning: ", Failure: "error: "}[r.Kind] + string(r.Payload) + r.Message
	if r.Event != nil {
		line += fmt.Sprintf(" @%d", r.Event.Key.Lamport)
	}
	if r.Span != nil {
		line += fmt.Sprintf(" @%d..%d", r.Span.FromKey.Lamport, r.Span.ToKey.Lamport)
	}
	return line
}

// play returns what a query prints.
func play(t require.TestingT, events Source, text string, options ...string) []string {
	has := func(option string) bool { return slices.Contains(options, option) }
	preamble, order, settings := allFeatures, Ascending, testOptions
	switch {
	case has("subscribe"):
		settings.Endpoint = Subscribe
	case has("monotonic"):
		settings.Endpoint = SubscribeMonotonic
	case has("desc"):
		order = Descending
	case has("bare"):
		preamble = ""
	}
	q, err := Parse(preamble+text, settings)
	if syntax, ok := errors.AsType[*SyntaxError](err); ok {
		syntax.Line -= strings.Count(preamble, "\n")
		return []string{"refused: " + syntax.Error()}
	}
	require.NoError(t, err)

	var lines []string
	emit := func(r *Result) error {
		lines = append(lines, show(r))
		return nil
	}
	source := &fleeting{Source: events}
	if settings.Endpoint == Bounded {
		err = q.Run(context.Background(), source, order, emit)
	} else {
		err = subscribe(q, source, emit)
	}
	if !errors.Is(err, ErrFailed) {
		require.NoError(t, err)
	}
	if has("reads") {
		lines = append(lines, fmt.Sprintf("read %d", source.reads))
	}
	return lines
}

func subscribe(q *Query, source Source, emit Emit) error {
	ctx := context.Background()
	where, err := q.Where(ctx)
	if err != nil {
		return err
	}
	p := q.Start(ctx, emit)
	return errors.Join(p.Flush(), source.Scan(ctx, where, Ascending, func(e *Event) error {
		return errors.Join(p.Feed(e), p.Flush())
	}))
}

var commandPattern = regexp.MustCompile(`^(eval|query)(?:\(([a-z ]+)\))?(?: |$)(.*)`)

func loadScenarios(t testing.TB) []*scenario {
	files, err := filepath.Glob("testdata/*.txt")
	require.NoError(t, err)
	require.NotEmpty(t, files)
	var all []*scenario
	for _, file := range files {
		content, err := os.ReadFile(file)
		require.NoError(t, err)
		var s *scenario
		for i, line := range strings.Split(string(content), "\n") {
			place := fmt.Sprintf("%s:%d", filepath.Base(file), i+1)
			if command := commandPattern.FindStringSubmatch(line); command != nil {
				s = &scenario{place: place, text: command[3], options: strings.Fields(command[2])}
				if command[1] == "eval" {
					s.text = "FROM [0] SELECT " + s.text
				}
				all = append(all, s)
			} else if more, ok := strings.CutPrefix(line, "  "); ok {
				s.text += "\n" + more
			} else if want, ok := strings.CutPrefix(line, "> "); ok {
				s.want = append(s.want, want)
			} else {
				require.True(t, line == "" || line[0] == '#', "%s: unknown line", place)
			}
		}
	}
	return all
}

func TestScenarios(t *testing.T) {
	for _, s := range loadScenarios(t) {
		t.Run(s.place, func(t *testing.T) {
			require.Equal(t, s.want, play(t, shop, s.text, s.options...), s.text)
		})
	}
}
