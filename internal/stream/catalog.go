package stream

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/state"
)

// A JSON stream with one of these names starts out queryable, whichever API creates it.
const (
	Tagged = "tagged"
	Intake = "intake"
)

const (
	// MaxQueryable bounds a Catalog, which is one read of the index.
	MaxQueryable = 10_000
	// maxListings bounds how often that read starts over because streams joined meanwhile.
	maxListings = 16
)

// Catalog is the queryable streams of a namespace at one moment. Whatever is appended later has a higher
// Lamport number than all that it holds. It is immutable, so followers share it.
type Catalog struct {
	// Views are in the order of their numbers.
	Views     []*View
	namespace string
	moment
	log *Log
}

// relist keeps a stream's QueryableKey in step with its entry.
func relist(tx *state.Tx, name string, number uint64, was, is bool) {
	if key := state.QueryableKey(number, name); is && !was {
		tx.Put(key, []byte{1})
	} else if was && !is {
		tx.Delete(key)
	}
}

func (c *Config) checkQueryable() error {
	if c.Queryable && !c.IsJSON() {
		return fault.New(fault.Invalid, "only a JSON stream can be queryable, and this one holds %q", c.ContentType)
	}
	return nil
}

// Catalog returns the queryable streams as they are now, without counting as a use of them.
func (l *Log) Catalog(ctx context.Context, namespace string) (*Catalog, error) {
	return (&Catalog{namespace: namespace, log: l}).next(ctx)
}

// Find returns the view of the stream with that number, or nil.
func (c *Catalog) Find(number uint64) *View {
	i, ok := slices.BinarySearchFunc(c.Views, number, func(v *View, n uint64) int { return cmp.Compare(v.Number, n) })
	if !ok {
		return nil
	}
	return c.Views[i]
}

// next reads the tails of the streams that it expects, and the listing, in one round trip. A stream that
// it did not expect spoils that moment, unless the next round trip shows that it is still empty.
func (c *Catalog) next(ctx context.Context) (*Catalog, error) {
	expected := make([]Ref, len(c.Views))
	for i, v := range c.Views {
		expected[i] = v.Ref
	}
	var (
		doubted    *Catalog
		unexpected []Ref
	)
	for range maxListings {
		now, listed, err := c.read(ctx, expected)
		if err != nil {
			return nil, err
		}
		lacking := without(listed, expected)
		if len(lacking) == 0 {
			return now, nil
		} else if doubted != nil && !slices.ContainsFunc(unexpected, now.hasRecords) {
			return doubted, nil
		}
		doubted, unexpected, expected = now, lacking, listed
	}
	return nil, fault.New(fault.Unavailable, "queryable streams are being added faster than they can be listed")
}

func (c *Catalog) hasRecords(ref Ref) bool {
	v := c.Find(ref.Only)
	return v != nil && v.Next > 0
}

// without returns the refs that are not among others. Both are in the order of their numbers.
func without(refs, others []Ref) (rest []Ref) {
	for _, ref := range refs {
		if _, ok := slices.BinarySearchFunc(others, ref, func(a, b Ref) int { return cmp.Compare(a.Only, b.Only) }); !ok {
			rest = append(rest, ref)
		}
	}
	return rest
}

// read shares the views that have not changed since c.
func (c *Catalog) read(ctx context.Context, expected []Ref) (now *Catalog, listed []Ref, err error) {
	q := index.Query{Scans: []index.Scan{{Prefix: state.QueryablePrefix, Limit: MaxQueryable + 1}}}
	for _, ref := range expected {
		q.Keys, q.Logs = append(q.Keys, ref.key()), append(q.Logs, ref.Only)
	}
	snapshot, err := c.log.state.Read(ctx, c.namespace, q)
	if err != nil {
		return nil, nil, err
	}
	if len(snapshot.Scans[0]) > MaxQueryable {
		return nil, nil, fault.New(fault.Conflict, `the namespace has more than %d queryable streams; set "queryable" to false on some`, MaxQueryable)
	}
	for _, key := range snapshot.Scans[0] {
		number, name := state.SplitQueryableKey(key)
		listed = append(listed, Ref{Namespace: c.namespace, Name: name, Only: number})
	}
	now = &Catalog{namespace: c.namespace, moment: momentOf(snapshot), log: c.log}
	at := c.log.now()
	for i, ref := range expected {
		s, err := state.Decode[Stream](c.log.state.Learn(c.namespace, ref.key(), snapshot.Values[i]))
		if err == nil && s != nil && s.expired(at) {
			s, err = c.log.unexpired(ctx, ref, s)
		}
		if err != nil {
			return nil, nil, err
		}
		if s == nil || s.Number != ref.Only || s.Deleted || !s.Queryable {
			continue
		}
		v := c.Find(ref.Only)
		if v == nil || v.history != snapshot.History || v.Log != snapshot.Logs[i] {
			v = &View{Ref: ref, Stream: s, Log: snapshot.Logs[i], moment: now.moment, log: c.log}
		}
		now.Views = append(now.Views, v)
	}
	return now, listed, nil
}

// unexpired deletes a stream whose time is up and returns nil, unless a use has just saved it.
func (l *Log) unexpired(ctx context.Context, ref Ref, s *Stream) (*Stream, error) {
	_, err := l.Stat(ctx, ref)
	if IsAbsent(err) {
		return nil, nil
	}
	return s, err
}

// IsAbsent reports whether an error says that a stream was deleted, or never was.
func IsAbsent(err error) bool {
	return fault.Is(err, fault.NotFound) || fault.Is(err, fault.Gone) && !errors.Is(err, ErrTrimmed)
}
