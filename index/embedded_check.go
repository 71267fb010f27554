package index

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"runtime/debug"

	bolt "go.etcd.io/bbolt"
)

// bbolt has no checksums on its pages, and a key that is damaged looks like one that is absent.
// So the whole file is read before it is used.

// Origin tells one index file from another, and an old copy from the file itself.
type Origin struct {
	// ID is random. A file of version 1 has none.
	ID string `json:"id"`
	// Commits counts those of all namespaces.
	Commits uint64 `json:"commits"`
}

// Survey is what a reading of a whole index file found.
type Survey struct {
	Origin
	// Damage has every namespace, with the first thing that is wrong in it or nil.
	Damage map[string]error

	form layout
	// unsafe has the namespaces in which a key may seem absent though it is not.
	unsafe map[string]error
}

// counters are those of one namespace.
type counters struct{ commit, lamport, values, extents uint64 }

func (c counters) encode(namespace string) []byte {
	return sealValue(namespace, appendUints(nil, c.commit, c.lamport, c.values, c.extents))
}

func readCounters(name string, namespace *bolt.Bucket, form layout) (c counters, err error) {
	stored, err := form.value(name, namespace.Get(countersName))
	switch {
	case err == nil && form == bare && len(stored) == 2*8:
		readUints(stored, &c.commit, &c.lamport)
	case err == nil && len(stored) == 4*8:
		readUints(stored, &c.commit, &c.lamport, &c.values, &c.extents)
	default:
		return c, fmt.Errorf("%w: the name or the counters of namespace %.80q are not as they were written", ErrDamaged, name)
	}
	return c, nil
}

// contain turns bbolt's panics and memory faults, which a damaged file causes, into errors.
func contain(do func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("%w: its pages cannot be read: %v", ErrDamaged, p)
		}
	}()
	return do()
}

// SurveyFile reads an index file, and gives each sound part of it to visit, which may be nil and must keep no part.
// With ErrDamaged the file cannot be used, and the Survey has what was found until then.
func SurveyFile(path string, visit func(namespace string, c Change)) (Survey, error) {
	s := Survey{Damage: map[string]error{}, unsafe: map[string]error{}}
	info, err := os.Stat(path)
	if err != nil {
		return s, err
	} else if info.Size() == 0 {
		return s, fmt.Errorf("%w: the file is empty", ErrDamaged)
	}
	if visit == nil {
		visit = func(string, Change) {}
	}
	db, err := openBolt(path, &bolt.Options{ReadOnly: true})
	if _, ofSystem := errors.AsType[*os.PathError](err); errors.Is(err, ErrInUse) || ofSystem {
		return s, err
	} else if err != nil {
		return s, fmt.Errorf("%w: %w", ErrDamaged, err)
	}
	defer db.Close()
	return s, contain(func() error {
		return db.View(func(tx *bolt.Tx) (cut error) {
			if info.Size() < tx.Size() {
				cut = fmt.Errorf("%w: the file has %d of its %d bytes", ErrDamaged, info.Size(), tx.Size())
			}
			return errors.Join(cut, contain(func() error { return s.read(tx, visit) }))
		})
	})
}

func (s *Survey) read(tx *bolt.Tx, visit func(string, Change)) (fatal error) {
	if first, _ := tx.Cursor().First(); first == nil {
		return nil // its first start was cut short
	}
	if s.form, s.Origin, fatal = readFormat(tx); fatal != nil && !errors.Is(fatal, ErrDamaged) {
		return fatal
	}
	var total uint64
	err := inOrder(tx.Cursor(), func(key, _ []byte) {
		if name := string(key); name != string(formatBucket) {
			err := contain(func() error { return s.readNamespace(name, tx.Bucket(key), &total, visit) })
			if err != nil {
				s.Damage[name], fatal = err, errors.Join(fatal, err)
			}
		}
	})
	if fatal = errors.Join(fatal, err); fatal == nil && s.form != bare && total != s.Commits {
		return fmt.Errorf("%w: its namespaces have %d of its %d commits", ErrDamaged, total, s.Commits)
	}
	return fatal
}

func readFormat(tx *bolt.Tx) (form layout, o Origin, err error) {
	format := tx.Bucket(formatBucket)
	if format == nil {
		return form, o, fmt.Errorf("%w: it has no index version", ErrDamaged)
	}
	version, stored := format.Get(versionName), format.Get(originName)
	if len(version) != 8 {
		return form, o, fmt.Errorf("%w: malformed index version %x", ErrDamaged, version)
	}
	if err := checkVersion(binary.BigEndian.Uint64(version)); err != nil {
		return form, o, err
	}
	if binary.BigEndian.Uint64(version) == 1 && stored == nil {
		return bare, o, nil
	}
	if stored, err = form.value(string(originName), stored); err != nil || len(stored) < 8 {
		return form, o, fmt.Errorf("%w: its id is not as it was written", ErrDamaged)
	}
	o.ID = string(readUints(stored, &o.Commits))
	return form, o, nil
}

// readNamespace returns only the damage that keeps the whole file from being used.
func (s *Survey) readNamespace(name string, b *bolt.Bucket, commits *uint64, visit func(string, Change)) error {
	if b == nil || b.Bucket(valuesBucket) == nil || b.Bucket(extentsBucket) == nil || b.Bucket(changesBucket) == nil {
		return fmt.Errorf("%w: namespace %.80q lacks a part", ErrDamaged, name)
	}
	want, fatal := readCounters(name, b, s.form)
	found := counters{commit: want.commit, lamport: want.lamport}
	*commits += want.commit
	s.Damage[name] = nil
	note := func(err error, unsafe bool) {
		if s.Damage[name] == nil {
			s.Damage[name] = err
		}
		if unsafe && s.unsafe[name] == nil {
			s.unsafe[name] = err
		}
	}
	take := func(w Write) {
		if w, err := s.form.write(w); err != nil {
			note(err, w.Kind == WritePut)
		} else {
			visit(name, Change{want.commit, want.lamport, []Write{w}})
		}
	}
	fatal = errors.Join(fatal,
		inOrder(b.Bucket(valuesBucket).Cursor(), func(key, value []byte) {
			found.values++
			take(Write{WritePut, key, append([]byte{}, value...)})
		}),
		inOrder(b.Bucket(extentsBucket).Cursor(), func(key, value []byte) {
			found.extents++
			take(Write{Kind: WriteAddExtent, Key: append(bytes.Clone(key), value...)})
		}),
		inOrder(b.Bucket(changesBucket).Cursor(), func(_, _ []byte) {}))
	if fatal == nil && s.form != bare && found != want {
		note(fmt.Errorf("%w: it should have %d values and %d extents, and has %d and %d", ErrDamaged, want.values, want.extents, found.values, found.extents), true)
	}
	return fatal
}

// maxDisorder ends a walk over pages that refer to each other.
const maxDisorder = 1000

// inOrder visits every key, and fails if they do not rise, since a search could then miss any of them.
func inOrder(c *bolt.Cursor, each func(key, value []byte)) (err error) {
	var last []byte
	disorder := 0
	for key, value := c.First(); key != nil && disorder < maxDisorder; key, value = c.Next() {
		if last != nil && bytes.Compare(last, key) >= 0 {
			disorder, err = disorder+1, fmt.Errorf("%w: the key %.80q is out of order", ErrDamaged, key)
		}
		each(key, value)
		last = key
	}
	return err
}
