package stream

import (
	"context"
	"iter"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/state"
)

// Listed is one stream of a listing.
type Listed struct {
	Name string
	*Stream
}

// List yields the streams whose names have a prefix and sort after after, in byte order.
func (l *Log) List(ctx context.Context, namespace, prefix, after string) iter.Seq2[Listed, error] {
	return func(yield func(Listed, error) bool) {
		for entry, err := range l.state.Scan(ctx, namespace, state.StreamPrefix, prefix, after) {
			var s *Stream
			if err == nil {
				s, err = state.Decode[Stream](entry.Value)
			}
			if err != nil {
				yield(Listed{}, err)
				return
			}
			if s.usable(Ref{}, l.now()) == nil && !yield(Listed{entry.Name, s}, nil) {
				return
			}
		}
	}
}

// Views returns listed streams as they stand at one moment, in the same order.
// One that has been deleted since it was listed comes back empty.
func (l *Log) Views(ctx context.Context, namespace string, streams []Listed) ([]*View, error) {
	var q index.Query
	for _, s := range streams {
		q.Logs = append(q.Logs, s.Number)
	}
	snapshot, err := l.state.Read(ctx, namespace, q)
	if err != nil {
		return nil, err
	}
	views := make([]*View, len(streams))
	for i, s := range streams {
		ref := Ref{Namespace: namespace, Name: s.Name, Only: s.Number}
		views[i] = &View{Ref: ref, Stream: s.Stream, Log: snapshot.Logs[i], moment: momentOf(snapshot), log: l}
	}
	return views, nil
}
