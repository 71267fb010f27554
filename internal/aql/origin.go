package aql

import (
	"encoding/base64"
	"strconv"
	"strings"
)

// origin is the event, or else the span of events, that a value was computed from. A value that
// comes from no event has a nil origin.
type origin struct {
	event *Event
	span  Span
}

func (o *origin) bounds() Span {
	if e := o.event; e != nil {
		return Span{FromKey: e.Key, ToKey: e.Key, FromTime: e.Time, ToTime: e.Time}
	}
	return o.span
}

func (o *origin) sameEvent(other *origin) bool {
	return o.event != nil && other.event != nil && o.event.Key == other.event.Key
}

func (s *Span) cover(o *origin) {
	from, to, fromTime, toTime := &o.span.FromKey, &o.span.ToKey, o.span.FromTime, o.span.ToTime
	if e := o.event; e != nil {
		from, to, fromTime, toTime = &e.Key, &e.Key, e.Time, e.Time
	}
	if from.Compare(s.FromKey) < 0 {
		s.FromKey = *from
	}
	if to.Compare(s.ToKey) > 0 {
		s.ToKey = *to
	}
	s.FromTime, s.ToTime = min(s.FromTime, fromTime), max(s.ToTime, toTime)
}

// merged is the origin of a value computed from two others.
func merged(a, b *origin) *origin {
	switch {
	case a == nil:
		return b
	case b == nil || a == b || a.sameEvent(b):
		return a
	}
	both := &origin{span: a.bounds()}
	both.span.cover(b)
	return both
}

// keptOrigin is a copy of an origin that outlives its input. It reuses its memory.
type keptOrigin struct {
	origin origin
	set    bool
	event  Event
	text   []byte // the app id and the tags
}

func (k *keptOrigin) get() *origin {
	if !k.set {
		return nil
	}
	return &k.origin
}

func (k *keptOrigin) replace(o *origin) {
	if k.set = o != nil; !k.set {
		return
	}
	if k.origin = *o; o.event == nil {
		return
	}
	e := o.event
	k.text = append(k.text[:0], e.AppID...)
	for _, tag := range e.Tags {
		k.text = append(k.text, tag...)
	}
	k.event = Event{Key: e.Key, Time: e.Time, AppID: k.text[:len(e.AppID)], Tags: k.event.Tags[:0]}
	rest := k.text[len(e.AppID):]
	for _, tag := range e.Tags {
		k.event.Tags, rest = append(k.event.Tags, rest[:len(tag)]), rest[len(tag):]
	}
	k.origin.event = &k.event
}

func (k *keptOrigin) merge(o *origin) {
	switch {
	case !k.set:
		k.replace(o)
	case o == nil:
	case k.origin.event == nil:
		k.origin.span.cover(o)
	case !k.origin.sameEvent(o):
		k.origin = origin{span: k.origin.bounds()}
		k.origin.span.cover(o)
	}
}

// keptValue is a copy of a value that outlives its input. It counts towards run.kept.
type keptValue struct {
	value  value
	from   keptOrigin
	buffer []byte
	size   int
}

// keptOverhead is about the size of a keptValue, and sliceSize that of a slice.
const keptOverhead, sliceSize = 400, 24

func (k *keptValue) replace(r *run, v *value) error {
	if err := r.room(len(v.json) - len(k.buffer)); err != nil {
		return err
	}
	k.value = *v
	if k.buffer = append(k.buffer[:0], v.json...); v.json != nil {
		k.value.json = k.buffer
	}
	k.from.replace(v.from)
	k.value.from = k.from.get()
	size := keptOverhead + cap(k.buffer) + cap(k.from.text) + sliceSize*cap(k.from.event.Tags)
	r.kept, k.size = r.kept+size-k.size, size
	return r.spend(len(v.json) / bytesPerStep)
}

type metadataField uint8

const (
	keyField metadataField = iota
	timeField
	tagsField
	appField
)

var metadataNames = [...]string{keyField: "KEY", timeField: "TIME", tagsField: "TAGS", appField: "APP"}

// metadata gives an array: one entry for an event, both ends of a span, and nothing otherwise. A span
// has no tags and no app.
type metadata struct {
	field metadataField
	of    expr
}

func (m *metadata) eval(r *run) (value, error) {
	v, err := m.of.eval(r)
	if err != nil {
		return v, err
	}
	b := newBuilder(r, "[")
	if v.from != nil {
		m.write(&b, v.from)
	}
	return b.finish(arrayKind, b.reserve(0, v.from))
}

func (m *metadata) write(b *builder, o *origin) {
	ends, span := 2, o.bounds()
	if o.event != nil {
		ends = 1
	}
	switch {
	case m.field == keyField:
		for _, key := range []Key{span.FromKey, span.ToKey}[:ends] {
			b.separate()
			b.json = append(appendKey(append(b.json, '['), key), ',')
			b.json = append(strconv.AppendUint(b.json, key.Offset, 10), ']')
		}
	case m.field == timeField:
		for _, micros := range []int64{span.FromTime, span.ToTime}[:ends] {
			stamp := timeValue(micros)
			b.separate()
			b.json, b.hasTimes = stamp.appendTo(b.json), true
		}
	case o.event == nil:
	case m.field == appField:
		b.json = appendQuoted(b.json, o.event.AppID)
	default:
		for _, tag := range o.event.Tags {
			b.separate()
			b.json = appendQuoted(b.json, tag)
		}
	}
}

var nodeIDEncoding = base64.NewEncoding("./0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz").WithPadding(base64.NoPadding)

// appendKey appends the Lamport number, the node id as an array of bytes, and the stream number.
func appendKey(dst []byte, key Key) []byte {
	node, number, _ := strings.Cut(key.Stream, "-")
	id, _ := nodeIDEncoding.DecodeString(node) // stream ids are checked where they are made
	dst = append(strconv.AppendUint(dst, key.Lamport, 10), ",["...)
	for i, b := range id {
		if i > 0 {
			dst = append(dst, ',')
		}
		dst = strconv.AppendUint(dst, uint64(b), 10)
	}
	return append(append(dst, "],"...), number...)
}
