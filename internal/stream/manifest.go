package stream

import (
	"bytes"
	"encoding/binary"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/segment"
)

// A manifest is the last record of a segment, in no extent. It has the form of a command that no
// writer may send. Its body is a list of headers: each run's stream, and its count as a uvarint.
// In a compacted segment, the rest of the run's extent follows the count.
var (
	manifestHeaders  = segment.AddHeader(nil, "", "manifest")
	compactedHeaders = segment.AddHeader(nil, "", "compacted")
)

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

// Upload is one run of a segment: the records of an append, or of an extent that a compaction made.
type Upload struct {
	Stream string
	// Extent has the run's locator and count. If Compacted is set, it is the whole extent.
	index.Extent
	Compacted bool
	// Freed is the Freed of a compacted run's stream.
	Freed   uint64
	Records []segment.Record
}

func (u *Upload) numbers() []*uint64 {
	return []*uint64{&u.Count, &u.Log, &u.First, &u.Lamport, &u.Floor, &u.Before, &u.Bytes, &u.MaxTime, &u.Arrived, &u.Freed}
}

// EndCompacted adds the manifest of a compacted segment, so that its records can be placed without the index.
func EndCompacted(b *segment.Builder, runs []Upload) {
	var body segment.Headers
	for i := range runs {
		var numbers []byte
		for _, n := range runs[i].numbers() {
			numbers = binary.AppendUvarint(numbers, *n)
		}
		body = segment.AddHeader(body, runs[i].Stream, numbers)
	}
	b.StartRun(0)
	b.Add(&segment.Record{Headers: compactedHeaders, Body: body})
}

// Uploads returns the runs of a whole segment, or none if it has no manifest.
func Uploads(id segment.ID, stored []byte) (uploads []Upload, err error) {
	directory, err := segment.DecodeDirectory(id, stored)
	if err != nil {
		return nil, err
	}
	type place struct{ block, skip int }
	var (
		records []segment.Record
		places  []place
	)
	for number, e := range directory.Entries {
		from := min(directory.HeadSize+int(e.At), len(stored))
		block, err := segment.DecodeBlock(id, e.BlockRef, stored[from:min(from+e.Size, len(stored))])
		if err != nil {
			return nil, err
		}
		for i := range block.Len() {
			records, places = append(records, block.Record(i)), append(places, place{number, i})
		}
	}
	last := len(records) - 1
	compacted := last >= 0 && bytes.Equal(records[last].Headers, compactedHeaders)
	if last < 0 || !compacted && !bytes.Equal(records[last].Headers, manifestHeaders) {
		return nil, nil
	}
	at := 0
	for stream, numbers := range segment.Headers(records[last].Body).All() {
		u := Upload{Stream: string(stream), Compacted: compacted}
		for _, n := range u.numbers() {
			var size int
			*n, size = binary.Uvarint(numbers)
			numbers = numbers[max(size, 0):]
		}
		if u.Count == 0 || u.Count > uint64(last-at) {
			break
		}
		first, end := places[at], at+int(u.Count)
		u.Locator = segment.Locator{
			Segment: id, HeadSize: directory.HeadSize, First: directory.Entries[first.block].BlockRef,
			Skip: first.skip, Blocks: places[end-1].block - first.block + 1,
		}.Encode()
		u.Records, at = records[at:end], end
		uploads = append(uploads, u)
	}
	return uploads, nil
}
