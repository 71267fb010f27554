package segment

import (
	"cmp"
	"encoding/binary"
	"slices"
)

// Entry describes one block.
type Entry struct {
	BlockRef
	Records int
	Summary Summary
}

// Directory lists a segment's blocks in order.
type Directory struct {
	HeadSize int
	Entries  []Entry
}

// Footprint is the memory that the directory holds.
func (d *Directory) Footprint() int { return d.HeadSize + 64*len(d.Entries) }

// Span returns the entries of the blocks that a run touches.
func (d *Directory) Span(l Locator) ([]Entry, error) {
	i, ok := slices.BinarySearchFunc(d.Entries, l.First.At, func(e Entry, at int64) int { return cmp.Compare(e.At, at) })
	if !ok || l.Blocks > len(d.Entries)-i {
		return nil, damaged("directory lacks %d blocks at %d", l.Blocks, l.First.At)
	}
	return d.Entries[i : i+l.Blocks], nil
}

func encodeHead(id ID, entries []Entry) []byte {
	head := append([]byte(magic), Version, 0, 0, 0, 0)
	head = binary.AppendUvarint(head, uint64(len(entries)))
	for _, e := range entries {
		for _, v := range [...]int{e.Size, e.RawSize, e.Records} {
			head = binary.AppendUvarint(head, uint64(v))
		}
		head = appendBytes(head, e.Summary)
	}
	binary.BigEndian.PutUint32(head[headPrefix-4:], uint32(len(head)-headPrefix))
	return binary.BigEndian.AppendUint32(head, checksum(id, 0, head))
}

// DecodeDirectory reads the head at the start of stored. The result points into stored.
func DecodeDirectory(id ID, stored []byte) (*Directory, error) {
	if len(stored) < headPrefix || string(stored[:len(magic)]) != magic {
		return nil, damaged("does not start as a segment does")
	}
	// A later version may lay out the rest differently, so this comes before the checksum.
	if err := checkVersion(stored[len(magic)]); err != nil {
		return nil, err
	}
	size := int64(headPrefix) + int64(binary.BigEndian.Uint32(stored[headPrefix-4:])) + crcSize
	if size > int64(len(stored)) {
		return nil, damaged("head has %d of its %d bytes", len(stored), size)
	}
	head, ok := unseal(id, 0, stored[:size])
	if !ok {
		return nil, damaged("head fails its checksum")
	}
	d := &Directory{HeadSize: int(size)}
	f := fields{rest: head[headPrefix:]}
	var at int64
	for n := f.uint(); n > 0 && !f.bad; n-- {
		e := Entry{BlockRef: BlockRef{At: at, Size: f.size(), RawSize: f.size()}, Records: f.size(), Summary: f.bytes()}
		d.Entries = append(d.Entries, e)
		at += int64(e.Size)
	}
	if f.bad || len(f.rest) > 0 {
		return nil, damaged("malformed directory")
	}
	return d, nil
}

// Check reports the first part of a whole segment that fails its checksum. It decompresses nothing.
func Check(id ID, stored []byte) error {
	d, err := DecodeDirectory(id, stored)
	if err != nil {
		return err
	}
	blocks := stored[d.HeadSize:]
	for _, e := range d.Entries {
		if _, ok := unseal(id, uint64(e.At), blocks[:min(e.Size, len(blocks))]); !ok || e.Size > len(blocks) {
			return damaged("block at %d fails its checksum", e.At)
		}
		blocks = blocks[e.Size:]
	}
	return nil
}
