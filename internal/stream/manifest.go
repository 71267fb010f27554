package stream

import (
	"bytes"
	"encoding/binary"
	"iter"

	"github.com/millrace-streams/millrace/segment"
)

// A manifest is the last record of a segment, in no extent. It has the form of a command that no
// writer may send. Its body is a list of headers: each run's stream, and its count as a uvarint.
var manifestHeaders = segment.AddHeader(nil, "", "manifest")

// manifestOverhead is about what a run takes in a manifest, besides its name.
const manifestOverhead = 6

func addManifest(b *segment.Builder, batch []*write) {
	var runs segment.Headers
	for _, w := range batch {
		var count [binary.MaxVarintLen64]byte
		runs = segment.AddHeader(runs, w.stream, binary.AppendUvarint(count[:0], w.whole.Count))
	}
	b.StartRun(0)
	b.Add(&segment.Record{Headers: manifestHeaders, Body: runs})
}

// Upload is the records of one append, as a segment holds them.
type Upload struct {
	Stream string
	// At and Skip are those of the locator that a commit of the append would have.
	At      int64
	Skip    int
	Records []segment.Record
}

// Uploads yields the appends of a whole segment, or nothing if it has no manifest.
func Uploads(id segment.ID, stored []byte) (iter.Seq[Upload], error) {
	directory, err := segment.DecodeDirectory(id, stored)
	if err != nil {
		return nil, err
	}
	var (
		records []segment.Record
		places  []Upload
	)
	for _, e := range directory.Entries {
		from := min(directory.HeadSize+int(e.At), len(stored))
		block, err := segment.DecodeBlock(id, e.BlockRef, stored[from:min(from+e.Size, len(stored))])
		if err != nil {
			return nil, err
		}
		for i := range block.Len() {
			records, places = append(records, block.Record(i)), append(places, Upload{At: e.At, Skip: i})
		}
	}
	return func(yield func(Upload) bool) {
		last := len(records) - 1
		if last < 0 || !bytes.Equal(records[last].Headers, manifestHeaders) {
			return
		}
		at := 0
		for stream, size := range segment.Headers(records[last].Body).All() {
			count, _ := binary.Uvarint(size)
			u, end := places[at], at+int(min(count, uint64(last-at)))
			if u.Stream, u.Records, at = string(stream), records[at:end], end; !yield(u) {
				return
			}
		}
	}, nil
}
