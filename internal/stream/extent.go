package stream

import (
	"context"

	"github.com/millrace-streams/millrace/cache"
	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/segment"
)

// ReadExtent calls each with every record of an extent, commands included, whatever stream it belongs to.
func (l *Log) ReadExtent(ctx context.Context, namespace string, e index.Extent, each func(*Record)) error {
	v := &View{Ref: Ref{Namespace: namespace}, Stream: &Stream{Number: e.Log}, Log: index.Log{Next: e.End()}, extents: []index.Extent{e}, log: l}
	s := v.Scan(Range{From: e.First, To: e.End(), Commands: true})
	s.bare = true
	for s.Next(ctx) {
		each(s.Record())
	}
	return s.Err()
}

// Directory returns a segment's directory.
func (l *Log) Directory(ctx context.Context, namespace string, id segment.ID, headSize int) (*segment.Directory, error) {
	return l.blocks.Directory(ctx, cache.Place{Namespace: namespace, Segment: id, HeadSize: headSize})
}
