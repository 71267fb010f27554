package state

import (
	"context"
	"iter"
	"slices"

	"github.com/millrace-streams/millrace/index"
)

// scanPage is how many keys one round trip lists.
const scanPage = 256

// Entry is a key, less the part that all of its kind share, and what it holds.
type Entry struct {
	Name  string
	Value *Value
}

// Scan yields, in order, the keys of a kind whose names have a prefix and sort after after. It is
// no snapshot: a key that is there throughout is yielded, and one that comes or goes may be.
// What it reads is not cached, so that a long listing does not push out what appends need.
func (s *Store) Scan(ctx context.Context, namespace, kind, prefix, after string) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		for last := kind + after; ; {
			keys, values, err := s.page(ctx, namespace, index.Scan{Prefix: kind + prefix, After: last, Limit: scanPage})
			if err != nil {
				yield(Entry{}, err)
				return
			}
			for i, key := range keys {
				if values[i] != nil && !yield(Entry{key[len(kind):], &Value{stored: values[i]}}, nil) {
					return
				}
			}
			if len(keys) < scanPage {
				return
			}
			last = keys[len(keys)-1]
		}
	}
}

func (s *Store) page(ctx context.Context, namespace string, scan index.Scan) (keys []string, values [][]byte, err error) {
	listing, err := s.Read(ctx, namespace, index.Query{Scans: []index.Scan{scan}})
	if err != nil || len(listing.Scans[0]) == 0 {
		return nil, nil, err
	}
	snapshot, err := s.Read(ctx, namespace, index.Query{Keys: listing.Scans[0]})
	if err == nil && slices.ContainsFunc(snapshot.Values, func(v []byte) bool { return v == nil }) {
		// It was deleted meanwhile, or the list is damaged. Asked for both at once, the index can tell.
		snapshot, err = s.Read(ctx, namespace, index.Query{Keys: listing.Scans[0], Scans: []index.Scan{scan}})
	}
	if err == nil && snapshot.History != listing.History {
		return s.page(ctx, namespace, scan) // the list has been rebuilt
	}
	return listing.Scans[0], snapshot.Values, err
}
