package index

import (
	"encoding/binary"
	"fmt"
)

// Log is where a sequence of extents stands. It is stored as its five fields, each 8 bytes
// big-endian, under a key that is a zero byte and the log's number. commit.lua has the same layout.
type Log struct {
	Next    uint64 // the sequence number of the next record
	Start   uint64 // records before it are trimmed
	Bytes   uint64 // all that was ever appended
	Time    uint64 // of the last record
	Arrived uint64 // of the last append
}

const logSize = 5 * 8

func logKey(log uint64) string {
	var key [1 + 8]byte
	binary.BigEndian.PutUint64(key[1:], log)
	return string(key[:])
}

func (l Log) encode() []byte {
	return appendUints(make([]byte, 0, logSize), l.Next, l.Start, l.Bytes, l.Time, l.Arrived)
}

func decodeLog(b []byte) (Log, error) {
	var l Log
	if len(b) != 0 && len(b) != logSize {
		return l, fmt.Errorf("malformed log state %x in the index", b)
	} else if len(b) != 0 {
		readUints(b, &l.Next, &l.Start, &l.Bytes, &l.Time, &l.Arrived)
	}
	return l, nil
}

// Run is a series of stored records that has no position yet.
type Run struct {
	Count   uint64
	Bytes   uint64
	MaxTime uint64 // the time of its last record
	Arrived uint64 // the server's clock in milliseconds, for retention
	Locator []byte // where the records are; the index does not look inside
}

const runSize = 4 * 8

func (r Run) appendTo(dst []byte) []byte {
	return append(appendUints(dst, r.Count, r.Bytes, r.MaxTime, r.Arrived), r.Locator...)
}

// Position is what a commit assigns to a run.
type Position struct {
	First   uint64
	Lamport uint64 // of the first record
	Floor   uint64 // the log's time before the run; no record of the run counts as earlier
}

const positionSize = 3 * 8

func (p Position) appendTo(dst []byte) []byte { return appendUints(dst, p.First, p.Lamport, p.Floor) }

// DecodeReceipt splits a value stored by a Receipt operation.
func DecodeReceipt(value []byte) (p Position, note []byte, err error) {
	if len(value) < positionSize {
		return p, nil, fmt.Errorf("malformed receipt %x in the index", value)
	}
	note = readUints(value, &p.First, &p.Lamport, &p.Floor)
	return p, note, nil
}

// Extent is a run with its position. It is stored as one string, so that extents sort by log and
// end: log, end, Lamport, floor, bytes before, then the run.
type Extent struct {
	Position
	Run
	Before uint64 // the log's Bytes before the run
	Log    uint64 // only set by an Onward range
}

const (
	extentKeySize = 2 * 8
	extentSize    = extentKeySize + 3*8 + runSize
)

// End is the sequence number after the extent's last record.
func (e *Extent) End() uint64 { return e.First + e.Count }

// LastTime is the time of the extent's last record.
func (e *Extent) LastTime() uint64 { return max(e.Floor, e.MaxTime) }

func extentKey(log, end uint64) []byte { return appendUints(make([]byte, 0, extentKeySize), log, end) }

func (e *Extent) encode(log uint64) []byte {
	dst := make([]byte, 0, extentSize+len(e.Locator))
	return e.Run.appendTo(appendUints(dst, log, e.End(), e.Lamport, e.Floor, e.Before))
}

// decodeExtent keeps a part of b.
func decodeExtent(b []byte) (e Extent, err error) {
	if len(b) < extentSize {
		return e, fmt.Errorf("malformed extent %x in the index", b)
	}
	var log, end uint64
	e.Locator = readUints(b, &log, &end, &e.Lamport, &e.Floor, &e.Before, &e.Count, &e.Bytes, &e.MaxTime, &e.Arrived)
	e.First = end - e.Count
	return e, nil
}

// decode reads an extent that the range selected.
func (r ExtentRange) decode(b []byte) (Extent, error) {
	e, err := decodeExtent(b)
	if r.Onward && err == nil {
		e.Log = binary.BigEndian.Uint64(b)
	}
	return e, err
}

// read is decode for an extent as the index stores it.
func (r ExtentRange) read(form layout, stored []byte) (Extent, error) {
	b, err := form.extent(stored)
	if err != nil {
		return Extent{}, err
	}
	return r.decode(b)
}

func appendUints(dst []byte, values ...uint64) []byte {
	for _, v := range values {
		dst = binary.BigEndian.AppendUint64(dst, v)
	}
	return dst
}

// readUints fills each target from b, which must be long enough, and returns the rest.
func readUints(b []byte, targets ...*uint64) []byte {
	for _, t := range targets {
		*t, b = binary.BigEndian.Uint64(b), b[8:]
	}
	return b
}
