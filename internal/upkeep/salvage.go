package upkeep

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"
	"unicode/utf8"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/isotime"
	"github.com/millrace-streams/millrace/internal/journal"
	"github.com/millrace-streams/millrace/internal/jsonscan"
	"github.com/millrace-streams/millrace/internal/namespace"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/internal/stream"
	"github.com/millrace-streams/millrace/segment"
)

// LostAndFound is the stream that takes the records whose commits were lost with Redis.
const LostAndFound = "lost+found"

// errTooSoon puts a salvage off, and with it the sweep.
var errTooSoon = errors.New("appends from before the recovery may still be committed")

// errKept marks a salvage that failed with no harm to the sweep, since a repair has marked its segments as kept.
var errKept = errors.New("its segments are kept")

// salvage deals with the losses that recoveries have marked, all with one reading of the journal.
func (p *pass) salvage(ctx context.Context) (pending error) {
	var (
		losses []journal.Loss
		marks  []index.Op
	)
	for entry, err := range p.State.Scan(ctx, p.name, state.LostPrefix, "", "") {
		var loss *journal.Loss
		if err == nil {
			loss, err = state.Decode[journal.Loss](entry.Value)
		}
		switch {
		case err != nil:
			return err
		case loss.Unplaced == nil && time.UnixMilli(p.time.Now).Sub(loss.Until).Abs() < 2*p.State.Timeout():
			pending = fmt.Errorf("salvage into %s: %w", LostAndFound, errTooSoon)
		default:
			losses, marks = append(losses, *loss), append(marks, index.Delete(state.LostPrefix+entry.Name))
		}
	}
	if len(losses) == 0 {
		return pending
	}
	if p.namespace.Phase != namespace.Deleting {
		if err := p.salvageLosses(ctx, slices.DeleteFunc(slices.Clone(losses), func(l journal.Loss) bool { return l.Unplaced != nil })); err != nil {
			return fmt.Errorf("salvage into %s: %w", LostAndFound, err)
		}
		if err := p.salvageUnplaced(ctx, losses); err != nil {
			return cmp.Or(pending, fmt.Errorf("salvage into %s: %w; %w", LostAndFound, err, errKept))
		}
	}
	// The marks go after the records, so the journal cannot have the one without the other.
	if err := p.confirm(ctx); err != nil {
		return err
	}
	return cmp.Or(p.State.Update(p.name, func(tx *state.Tx) error { tx.Do(marks...); return nil }), pending)
}

// salvageUnplaced copies the appends that repairs have listed.
func (p *pass) salvageUnplaced(ctx context.Context, losses []journal.Loss) error {
	var ids []segment.ID
	wanted := map[journal.Place]bool{}
	for _, loss := range losses {
		for _, place := range loss.Unplaced {
			wanted[place], ids = true, append(ids, place.Segment)
		}
	}
	return p.salvageSegments(ctx, slices.Compact(ids), func(place journal.Place) bool { return wanted[place] })
}

func (p *pass) salvageLosses(ctx context.Context, losses []journal.Loss) error {
	if p.Journal == nil || len(losses) == 0 {
		return nil
	}
	snapshot, err := p.State.Read(ctx, p.name, index.Query{Keys: []string{index.HorizonKey}})
	if err != nil {
		return err
	}
	horizon := index.DecodeHorizon(snapshot.Values[0])
	atRisk := func(id segment.ID) bool {
		made := id.Time()
		return !made.Before(horizon) && slices.ContainsFunc(losses, func(l journal.Loss) bool { return !made.Before(l.Since) && !made.After(l.Until) })
	}
	var ids []segment.ID
	err = p.eachSegment(ctx, func(id segment.ID, _ int64) {
		if atRisk(id) {
			ids = append(ids, id)
		}
	})
	if err != nil {
		return err
	}
	earliest := slices.MinFunc(losses, func(a, b journal.Loss) int { return a.Since.Compare(b.Since) })
	placed, changed, err := p.journaledPlaces(ctx, earliest.Since, atRisk)
	if err != nil {
		return err
	}
	// An absent namespace has just been deleted, or else its creation was among the lost commits.
	if changed && p.namespace.Phase == namespace.Absent {
		return nil
	}
	if err := p.salvageSegments(ctx, ids, func(place journal.Place) bool { return !placed[place] }); err != nil {
		return err
	}
	// They are accounted for now, and must not pass for orphans. The sweep still waits for the marks of the losses to go.
	for page := range slices.Chunk(ids, keyPage) {
		if err := p.State.Release(p.name, page...); err != nil {
			return err
		}
	}
	return nil
}

func (p *pass) salvageSegments(ctx context.Context, ids []segment.ID, wanted func(journal.Place) bool) error {
	slices.SortStableFunc(ids, func(a, b segment.ID) int { return a.Time().Compare(b.Time()) })
	found := 0
	for _, id := range ids {
		n, err := p.salvageSegment(ctx, id, wanted)
		if found += n; err != nil {
			return err
		}
	}
	if found > 0 {
		p.Logger.Warn("salvaged records whose commits were lost with Redis, or were never made", "namespace", p.name, "stream", LostAndFound, "records", found)
	}
	return nil
}

// journaledPlaces also reports whether the namespace's own entry changed in that time.
func (p *pass) journaledPlaces(ctx context.Context, since time.Time, wanted func(segment.ID) bool) (placed map[journal.Place]bool, changed bool, err error) {
	placed = map[journal.Place]bool{}
	for change, err := range p.Journal.Journaled(ctx, p.name, since) {
		if err != nil {
			return nil, false, err
		}
		for _, w := range change.Writes {
			changed = changed || string(w.Key) == state.NamespaceKey
			if w.Kind != index.WriteAddExtent {
				continue
			}
			e, err := w.Extent()
			if segment.IsGap(e.Locator) {
				continue
			}
			l, locatorErr := segment.DecodeLocator(e.Locator)
			if err = errors.Join(err, locatorErr); err != nil {
				return nil, false, err
			}
			if wanted(l.Segment) {
				placed[journal.PlaceOf(e.Locator)] = true
			}
		}
	}
	return placed, changed, nil
}

// salvageSegment appends under an idempotency key, so that a repeat adds nothing.
func (p *pass) salvageSegment(ctx context.Context, id segment.ID, wanted func(journal.Place) bool) (int, error) {
	read, cancel := context.WithTimeout(ctx, uploadFactor*p.State.Timeout())
	defer cancel()
	stored, err := p.Store.Get(read, id.Object(p.name), 0, segment.Whole)
	if errors.Is(err, segment.ErrMissing) {
		return 0, nil // its frontend has deleted it, since its appends were all refused
	} else if err != nil {
		return 0, err
	}
	uploads, err := stream.Uploads(id, stored)
	if err != nil {
		p.Logger.Error("cannot look for lost records in a damaged segment", "object", id.Object(p.name), "error", err)
		return 0, nil
	}
	var records []segment.Record
	for _, u := range uploads {
		// If a salvage's own append was lost, so was the removal of its mark, and it is done again.
		// The records of a compaction that was lost are still where they were.
		if u.Stream == LostAndFound || u.Compacted || !wanted(journal.PlaceOf(u.Locator)) {
			continue
		}
		for i := range u.Records {
			records = append(records, segment.Record{Body: describe(u.Stream, &u.Records[i])})
		}
	}
	if len(records) == 0 {
		return 0, nil
	}
	ref := stream.Ref{Namespace: p.name, Name: LostAndFound}
	if _, err := p.Log.Create(ctx, ref, stream.Creation{Config: stream.Config{ContentType: stream.JSON}}); err != nil {
		return 0, err
	}
	_, err = p.Log.Append(ctx, ref, stream.Append{
		Idempotency: &stream.Idempotency{Key: "salvage:" + id.String()},
		Prepare:     func(*stream.Config) ([]segment.Record, error) { return records, nil },
	})
	return len(records), err
}

// describe makes JSON of any record, so that every API can read it.
func describe(name string, r *segment.Record) []byte {
	var d struct {
		Stream        string      `json:"stream"`
		Time          string      `json:"time"`
		Headers       [][2]string `json:"headers,omitempty"`
		HeadersBase64 [][2][]byte `json:"headers_base64,omitempty"`
		BodyBase64    []byte      `json:"body_base64,omitzero"`
	}
	d.Stream, d.Time = name, string(isotime.AppendMillis(nil, r.Time))
	for name, value := range r.Headers.All() {
		if utf8.Valid(name) && utf8.Valid(value) {
			d.Headers = append(d.Headers, [2]string{string(name), string(value)})
		} else {
			d.HeadersBase64 = append(d.HeadersBase64, [2][]byte{name, value})
		}
	}
	// The body goes in as its own bytes, inside an array here to leave room for one more level of nesting.
	isJSON := jsonscan.Check(r.Body) == nil && jsonscan.Check(slices.Concat([]byte("["), r.Body, []byte("]"))) == nil
	if !isJSON {
		d.BodyBase64 = append([]byte{}, r.Body...)
	}
	out, _ := json.Marshal(d) // strings and bytes always have a JSON form
	if !isJSON {
		return out
	}
	return slices.Concat(bytes.TrimSuffix(out, []byte("}")), []byte(`,"body":`), r.Body, []byte("}"))
}
