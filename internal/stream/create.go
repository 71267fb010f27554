package stream

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"slices"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/clock"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/namespace"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/segment"
)

// Creation describes a new stream.
type Creation struct {
	// A fork takes from its source what Config leaves unset.
	Config
	Closed bool
	Fork   *Fork
	// Prepare, if set, returns the first records, given the stream's final Config.
	Prepare func(*Config) ([]segment.Record, error)
	// Token, if set, stands for the request. A stream that is there already is the Same only if it made it.
	Token []byte
	// NeedsNamespace refuses a namespace that does not exist, where otherwise it is created.
	NeedsNamespace bool
}

// Created is the stream that stands under the name after Create.
type Created struct {
	*Stream
	Next uint64
	// New is false if the stream was there already. Then nothing was written,
	// and Same tells whether it is as the Creation describes.
	New, Same bool
}

// Create makes a stream together with its first records, unless the name is taken.
func (l *Log) Create(ctx context.Context, ref Ref, c Creation) (Created, error) {
	if err := CheckName(ref.Name); err != nil {
		return Created{}, err
	}
	for range maxPreparations {
		if created, err := l.tryCreate(ctx, ref, c); err == nil {
			return created, nil
		} else if !startsOver(err) {
			return l.findRepeat(ctx, ref, c, err)
		}
	}
	return Created{}, errKeepsChanging
}

// findRepeat overrules a refusal whose cause may have come since the same request made the stream:
// a fork's source has been deleted, trimmed or given schemas, or the key's limit is lower.
func (l *Log) findRepeat(ctx context.Context, ref Ref, c Creation, refusal error) (Created, error) {
	bySource := c.Fork != nil && (fault.Is(refusal, fault.Invalid) || fault.Is(refusal, fault.Conflict))
	if c.Token != nil || !bySource && !fault.Is(refusal, fault.TooLarge) {
		return Created{}, refusal
	}
	v, err := l.Stat(ctx, ref)
	if fault.Is(err, fault.Unavailable) {
		return Created{}, err
	} else if err != nil {
		return Created{}, refusal
	}
	if c.Fork != nil {
		c.inherit(&v.Config)
	}
	d := &draft{Creation: c, defaultClass: l.StorageClass(&Config{})}
	if d.ContentType = cmp.Or(d.ContentType, Binary); !d.describes(nil, v.Stream) || c.Fork != nil && c.Fork.At != nil && !v.Has(Place{*c.Fork.At, c.Fork.Mark}) {
		return Created{}, refusal
	}
	return Created{Stream: v.Stream, Next: v.Next, Same: true}, nil
}

// draft is a Creation with all that had to be read before its rule can run.
type draft struct {
	Creation
	defaultClass string
	ref          Ref
	source       *forkSource
	write        write
}

func (l *Log) tryCreate(ctx context.Context, ref Ref, c Creation) (created Created, err error) {
	d := &draft{Creation: c, defaultClass: l.StorageClass(&Config{}), ref: ref, write: write{stream: ref.Name}}
	if c.Fork != nil {
		if d.source, err = l.openSource(ctx, ref.Namespace, c.Fork, &d.Config); err != nil {
			return created, err
		}
		d.write.records = d.source.partial
	}
	d.ContentType = cmp.Or(d.ContentType, Binary)
	d.Queryable = d.Queryable || d.IsJSON() && (ref.Name == Tagged || ref.Name == Intake)
	if err := d.checkQueryable(); err != nil {
		return created, err
	}
	if c.Prepare != nil {
		records, err := c.Prepare(&d.Config)
		if err != nil {
			return created, err
		}
		d.write.records = slices.Concat(d.write.records, records)
	}
	if d.source != nil && d.SchemaEnforced {
		if err := l.enforce(ctx, d.source.view.Ref, d.source.view.Stream, d.write.records); err != nil {
			return created, err
		}
	}
	if err := d.write.stamp(l.now(), nil, d.Timestamping); err != nil {
		return created, err
	}
	if !l.namespaces.SeenLive(ref.Namespace) {
		if err := l.enterNamespace(ctx, d); err != nil {
			return created, err
		}
	}
	d.write.express = l.StorageClass(&d.Config) == Express
	position, err := l.submit(ref.Namespace, &d.write, nil, func(tx *state.Tx) (err error) {
		created, err = d.decide(tx, tx.Time())
		return err
	}).Wait()
	l.settled(ctx, &d.write, created.New, err)
	if errors.Is(err, errNotLive) {
		return created, cmp.Or(l.enterNamespace(ctx, d), errChanged)
	}
	if created.Next = position.First; created.New {
		created.Next += d.write.run.Count
	}
	return created, err
}

var errNotLive = errors.New("the namespace is not live")

// enterNamespace comes before the upload, so that no object lies in a namespace that is not registered.
func (l *Log) enterNamespace(ctx context.Context, d *draft) error {
	if !d.NeedsNamespace {
		_, _, err := l.namespaces.Create(ctx, d.ref.Namespace, namespace.Config{}, nil)
		return err
	}
	n, err := l.namespaces.Get(ctx, d.ref.Namespace)
	return cmp.Or(err, n.Usable())
}

func (d *draft) decide(tx *state.Tx, now clock.Reading) (Created, error) {
	if n, err := namespace.In(tx, d.ref.Namespace); err != nil || n.Phase != namespace.Live {
		return Created{}, cmp.Or(err, errNotLive)
	}
	existing, err := getUnexpired(tx, d.ref.Name, now)
	switch {
	case err != nil:
		return Created{}, err
	case existing != nil && existing.Deleted:
		return Created{}, fault.New(fault.Conflict, "the name %q is held by a deleted stream until its forks are deleted", d.ref.Name)
	case existing != nil:
		tx.Probe(existing.Number)
		return Created{Stream: existing, Same: d.describes(tx, existing)}, nil
	}
	numberedAt := now.Now
	if d.source != nil { // a fork's marks must sort after its source's
		numberedAt = max(numberedAt, int64(d.source.view.Number>>randomBits)+1)
	}
	s := (&Stream{Number: newNumber(tx, numberedAt), Created: now.Now, Marked: true, Config: d.Config, Closed: d.Closed}).touched(now)
	if d.source != nil {
		if err := d.source.attach(tx, s, now); err != nil {
			return Created{}, err
		}
	}
	if d.Token != nil {
		// It is kept apart from the stream's entry, which every append sends as its guard.
		tx.Put(state.CreationKey(s.Number), d.Token)
	}
	tx.Do(index.Put(state.NameKey(s.Number), []byte(d.ref.Name))) // tx.Put would cache it, and crowd out a stream's entry
	relist(tx, d.ref.Name, s.Number, false, s.Queryable)
	tx.Grow()
	d.write.appendTo(tx, s.Number)
	return Created{Stream: s, New: true}, putStream(tx, d.ref.Name, s)
}

// describes needs tx only for a Token.
func (d *draft) describes(tx *state.Tx, s *Stream) bool {
	if d.Token != nil {
		return bytes.Equal(d.Token, tx.Get(state.CreationKey(s.Number)).Bytes())
	}
	return SameType(s.ContentType, d.ContentType) && s.Closed == d.Closed && (d.StorageClass == "" || d.StorageClass == cmp.Or(s.StorageClass, d.defaultClass)) &&
		samePointee(s.TTL, d.TTL) && samePointee(s.ExpiresAt, d.ExpiresAt) && d.Fork.describes(s.Origin)
}

func samePointee[T comparable](a, b *T) bool { return a == b || a != nil && b != nil && *a == *b }

const randomBits = 21

// newNumber is the time followed by random bits. A counter would make all creators contend for one
// key, and would hand numbers out again if the index were ever rolled back.
func newNumber(tx *state.Tx, now int64) uint64 {
	for {
		if n := NumberAt(now); tx.Get(state.NameKey(n)) == nil {
			return n
		}
	}
}

// NumberAt returns a number for a stream that is created at a time in Unix milliseconds. It may be taken.
func NumberAt(now int64) uint64 {
	return uint64(now)<<randomBits | rand.Uint64N(1<<randomBits)
}
