package aql

import "bytes"

// builder writes an array, object or string within the run's limits. What it has written counts as
// built, so that the builders of its parts see it.
type builder struct {
	run      *run
	before   int // run.built when it began
	json     []byte
	hasTimes bool
	from     *origin
}

func newBuilder(r *run, opening string) builder {
	const likelySize = 64
	return builder{run: r, before: r.built, json: append(make([]byte, 0, likelySize), opening...)}
}

// separate starts the next element or member.
func (b *builder) separate() {
	if len(b.json) > 1 {
		b.json = append(b.json, ',')
	}
}

// reserve accounts for that many bytes of a part, which is no longer needed once they are copied.
func (b *builder) reserve(size int, from *origin) error {
	b.from = merged(b.from, from)
	b.run.built = b.before + len(b.json) + size
	if err := b.run.room(0); err != nil {
		b.run.built = b.before
		return err
	}
	return b.run.spend(size / bytesPerStep)
}

func (b *builder) add(v *value) error {
	if err := b.reserve(len(v.json), v.from); err != nil {
		return err
	}
	b.json, b.hasTimes = v.appendTo(b.json), b.hasTimes || v.hasTimes
	return nil
}

var closers = [...]byte{stringKind: '"', arrayKind: ']', objectKind: '}'}

// finish closes the value, or gives back its bytes if err says that a part failed.
func (b *builder) finish(k kind, err error) (value, error) {
	b.run.built = b.before
	if err != nil {
		return value{}, err
	}
	b.json = append(b.json, closers[k])
	if k != stringKind && len(b.json) > 2*maxValueDepth {
		if _, depth := skipNested(b.json, 0); depth > maxValueDepth {
			return value{}, errTooDeep
		}
	}
	b.run.built += len(b.json)
	return value{kind: k, hasTimes: b.hasTimes, json: b.json, from: b.from}, nil
}

// item is an entry of an array, of SELECT or of FROM [...].
type item struct {
	expr   expr
	spread bool
	cost   int // steps
}

func (it *item) eval(r *run) (value, error) {
	v, err := it.expr.eval(r)
	if err == nil && it.spread && v.kind != arrayKind {
		err = problemf("cannot spread a value of type %s", v.kind)
	}
	return v, err
}

type array struct{ items []item }

func (a *array) eval(r *run) (value, error) {
	b := newBuilder(r, "[")
	return b.finish(arrayKind, a.write(&b))
}

func (a *array) write(b *builder) error {
	for i := range a.items {
		v, err := a.items[i].eval(b.run)
		if err != nil {
			return err
		}
		if a.items[i].spread {
			v.json = bytes.TrimSpace(v.json[1:max(1, len(v.json)-1)])
			if len(v.json) == 0 {
				b.from = merged(b.from, v.from)
				continue
			}
		}
		b.separate()
		if err := b.add(&v); err != nil {
			return err
		}
	}
	return nil
}

type object struct {
	members   []member
	mayRepeat bool // two members may have one name
}

type member struct {
	key   step
	value expr
}

func (o *object) eval(r *run) (value, error) {
	b := newBuilder(r, "{")
	err := o.write(&b)
	if err == nil && o.mayRepeat {
		b.json = withoutRepeats(append(b.json, '}'))
	}
	return b.finish(objectKind, err)
}

func (o *object) write(b *builder) error {
	for i := range o.members {
		m := &o.members[i]
		name := value{kind: stringKind, json: m.key.quoted}
		if m.key.computed != nil {
			key, from, err := m.key.compute(b.run)
			if err != nil {
				return err
			}
			name.json, name.from = appendQuoted(nil, key.name), from
		}
		b.separate()
		if err := b.add(&name); err != nil {
			return err
		}
		b.json = append(b.json, ':')
		v, err := m.value.eval(b.run)
		if err != nil {
			return err
		}
		if err := b.add(&v); err != nil {
			return err
		}
	}
	return nil
}

// withoutRepeats keeps the last member of each name, and leaves the object open.
func withoutRepeats(object []byte) []byte {
	left := map[string]int{}
	for name := range members(object) {
		left[string(name)]++
	}
	b := builder{json: append(make([]byte, 0, len(object)), '{')}
	for name, json := range members(object) {
		if left[string(name)]--; left[string(name)] == 0 {
			b.separate()
			b.json = append(append(appendQuoted(b.json, name), ':'), json...)
		}
	}
	return b.json
}

// template is a string in backticks.
type template struct{ parts []expr }

func (t *template) eval(r *run) (value, error) {
	b := newBuilder(r, `"`)
	return b.finish(stringKind, t.write(&b))
}

// write joins the parts as they are escaped. The text of any other value than a string needs no escape.
func (t *template) write(b *builder) error {
	for _, part := range t.parts {
		v, err := part.eval(b.run)
		if err != nil {
			return err
		}
		var text []byte
		if v.kind == stringKind {
			text = v.json[1:max(1, len(v.json)-1)]
		} else {
			text = v.appendText(nil)
		}
		if err := b.reserve(len(text), v.from); err != nil {
			return err
		}
		b.json = append(b.json, text...)
	}
	return nil
}
