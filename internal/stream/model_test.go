package stream

import (
	"context"
	"flag"
	"fmt"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/millrace-streams/millrace/internal/fault"
)

// modelStream keeps its own copy of every record, and counts no forks.
type modelStream struct {
	contentType     string
	bodies          []string
	closed, deleted bool
	source          *modelStream
	producerSeq     uint64 // the next one
}

type model struct {
	ctx       context.Context
	frontends []frontend
	namespace string
	streams   map[string]*modelStream
	written   int
}

var modelNames = []string{"a", "b", "c", "d"}

func (m *model) frontend(t *rapid.T) frontend {
	return m.frontends[rapid.IntRange(0, len(m.frontends)-1).Draw(t, "frontend")]
}

// pick leans towards streams that exist, since most of what can go wrong needs one.
func (m *model) pick(t *rapid.T) (Ref, *modelStream) {
	present := slices.DeleteFunc(slices.Clone(modelNames), func(name string) bool { return m.streams[name] == nil })
	name := rapid.SampledFrom(slices.Concat(present, present, modelNames)).Draw(t, "name")
	return Ref{Namespace: m.namespace, Name: name}, m.streams[name]
}

func (m *model) bodies(t *rapid.T, least int) []string {
	bodies := make([]string, rapid.IntRange(least, 3).Draw(t, "records"))
	for i := range bodies {
		m.written++
		bodies[i] = fmt.Sprint(100 + m.written)
	}
	return bodies
}

// absent checks the error for a stream that cannot be used, and reports whether s is one.
func absent(t *rapid.T, s *modelStream, err error) bool {
	switch {
	case s == nil:
		requireKind(t, fault.NotFound, err)
	case s.deleted:
		requireKind(t, fault.Gone, err)
	}
	return s == nil || s.deleted
}

// settle checks the answer to a creation that was valid, and takes on the stream if it is new.
func (m *model) settle(t *rapid.T, name string, s *modelStream, created Created, err error) {
	existing := m.streams[name]
	if existing != nil && existing.deleted {
		requireKind(t, fault.Conflict, err)
		return
	}
	require.NoError(t, err)
	if require.Equal(t, existing == nil, created.New); created.New {
		m.streams[name] = s
	} else if s.source == nil {
		require.Equal(t, existing.source == nil && existing.contentType == s.contentType && !existing.closed, created.Same)
	}
	require.EqualValues(t, len(m.streams[name].bodies), created.Next)
}

func (m *model) create(t *rapid.T) {
	name := rapid.SampledFrom(modelNames).Draw(t, "name")
	s := &modelStream{contentType: rapid.SampledFrom([]string{JSON, Binary}).Draw(t, "type"), bodies: m.bodies(t, 0)}
	created, err := m.frontend(t).Create(m.ctx, Ref{Namespace: m.namespace, Name: name}, Creation{Config: Config{ContentType: s.contentType}, Prepare: records(s.bodies...)})
	m.settle(t, name, s, created, err)
}

func (m *model) fork(t *rapid.T) {
	from, source := m.pick(t)
	name, own := rapid.SampledFrom(modelNames).Draw(t, "fork"), m.bodies(t, 0)
	at, extra := 0, rapid.IntRange(0, 3).Draw(t, "extra")
	if source != nil {
		at = len(source.bodies) - rapid.IntRange(-1, len(source.bodies)).Draw(t, "back")
	}
	fork := &Fork{Source: from.Name, At: new(uint64(at)), Extra: uint64(extra)}
	created, err := m.frontend(t).Create(m.ctx, Ref{Namespace: m.namespace, Name: name}, Creation{Fork: fork, Prepare: records(own...)})
	var inherited []string
	switch {
	case source == nil:
		requireKind(t, fault.NotFound, err)
		return
	case source.deleted:
		requireKind(t, fault.Conflict, err)
		return
	case (source.contentType == JSON || extra == 0) && at+extra <= len(source.bodies):
		inherited = source.bodies[:at+extra]
	case source.contentType == Binary && at < len(source.bodies) && extra <= len(source.bodies[at]):
		inherited = append(source.bodies[:at:at], source.bodies[at][:extra])
	default:
		requireKind(t, fault.Invalid, err)
		return
	}
	m.settle(t, name, &modelStream{contentType: source.contentType, bodies: slices.Concat(inherited, own), source: source}, created, err)
}

func (m *model) append(t *rapid.T) {
	ref, s := m.pick(t)
	bodies := m.bodies(t, 1)
	a := Append{Prepare: records(bodies...), Close: rapid.IntRange(0, 9).Draw(t, "close") == 5}
	a.ContentType = rapid.SampledFrom([]string{"", "", JSON, Binary}).Draw(t, "type")
	var skew int
	if s != nil && rapid.Bool().Draw(t, "producer") {
		skew = rapid.IntRange(-min(1, int(s.producerSeq)), 1).Draw(t, "skew")
		a.Producer = &Producer{ID: "p", Seq: uint64(int(s.producerSeq) + skew)}
	}
	ack, err := m.frontend(t).Append(m.ctx, ref, a)
	switch {
	case absent(t, s, err):
		return
	case s.closed && skew >= 0:
		require.ErrorIs(t, err, ErrClosed)
	case !s.closed && (skew > 0 || a.ContentType != "" && a.ContentType != s.contentType):
		requireKind(t, fault.Conflict, err)
		return
	case skew < 0:
		require.NoError(t, err)
		require.True(t, ack.Duplicate)
	default:
		require.NoError(t, err)
		require.EqualValues(t, len(s.bodies), ack.First)
		if s.bodies, s.closed = append(s.bodies, bodies...), a.Close; a.Producer != nil {
			s.producerSeq++
		}
	}
	require.EqualValues(t, len(s.bodies), ack.End)
	require.Equal(t, s.closed, ack.Stream.Closed)
}

func (m *model) close(t *rapid.T) {
	ref, s := m.pick(t)
	if ack, err := m.frontend(t).Append(m.ctx, ref, Append{Close: true}); !absent(t, s, err) {
		require.NoError(t, err)
		require.EqualValues(t, len(s.bodies), ack.End)
		s.closed = true
	}
}

func (m *model) delete(t *rapid.T) {
	ref, s := m.pick(t)
	err := m.frontend(t).Delete(ref)
	if absent(t, s, err) {
		return
	}
	require.NoError(t, err)
	s.deleted = true
	needed := map[*modelStream]bool{}
	for _, live := range m.streams {
		for s := live; !live.deleted && s != nil; s = s.source {
			needed[s] = true
		}
	}
	for name, s := range m.streams {
		if !needed[s] {
			delete(m.streams, name)
		}
	}
}

func (m *model) read(t *rapid.T) {
	ref, s := m.pick(t)
	v, err := m.frontend(t).Open(m.ctx, ref, rapid.Uint64Max(5).Draw(t, "hint"))
	if absent(t, s, err) {
		return
	}
	require.NoError(t, err)
	from := rapid.IntRange(0, len(s.bodies)).Draw(t, "from")
	requireRange(m.ctx, t, v, s.bodies, from, rapid.IntRange(from, len(s.bodies)).Draw(t, "to"))
}

// compare is left to the end of a run: reading everything would also refresh every stale guess.
func (m *model) compare(t *rapid.T) {
	for _, name := range modelNames {
		s := m.streams[name]
		if v, err := m.frontend(t).Open(m.ctx, Ref{Namespace: m.namespace, Name: name}, 0); !absent(t, s, err) {
			require.NoError(t, err)
			require.Equal(t, s.closed, v.Closed)
			require.EqualValues(t, len(s.bodies), v.Next)
			requireRange(m.ctx, t, v, s.bodies, 0, len(s.bodies))
		}
	}
}

func TestLogBehavesAsItsModel(t *testing.T) {
	// Every step waits for a disk, so the default is fewer runs than rapid's own.
	if checks := flag.Lookup("rapid.checks"); checks.Value.String() == "100" {
		require.NoError(t, checks.Value.Set("20"))
	}
	onBothStorages(t, func(t *testing.T, s storage) {
		m, runs := &model{ctx: t.Context(), frontends: []frontend{s.frontend(), s.frontend()}}, 0
		rapid.Check(t, func(t *rapid.T) {
			runs++
			m.namespace, m.streams, m.written = fmt.Sprint("run-", runs), map[string]*modelStream{}, 0
			m.create(t)
			t.Repeat(map[string]func(*rapid.T){
				"append": m.append, "append again": m.append, "create": m.create, "fork": m.fork, "fork again": m.fork,
				"read": m.read, "remove": m.delete, "shut": m.close,
			})
			m.compare(t)
		})
	})
}
