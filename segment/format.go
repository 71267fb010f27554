// Package segment defines how records are stored, and the object stores that hold them.
//
// A segment is an immutable object. It carries no positions: the index gives it those later.
//
//	segment   = head block*
//	head      = "MLRS" version:u8 length:u32 directory crc:u32
//	directory = count:uvarint (size:uvarint rawSize:uvarint records:uvarint summary:bytes)*
//	block     = version:u8 zstd(record*) crc:u32
//	record    = time:uvarint lamportGap:uvarint headers:bytes body:bytes
//	headers   = (name:bytes value:bytes)*
//	bytes     = length:uvarint octet*
//
// Fixed-width integers are big-endian. Each crc is a CRC-32C of the segment's id, the part's
// offset after the head (zero for the head itself), and the part's bytes up to the crc. A block
// is read alone by range, so it repeats the version, and its crc proves that it came from the
// right place in the right object.
package segment

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
)

// Version is the newest segment format that this release reads, and the one it writes.
const Version = 1

const (
	magic      = "MLRS"
	headPrefix = len(magic) + 1 + 4
	crcSize    = 4

	// BlockSize is the uncompressed size at which a block is closed.
	BlockSize = 256 << 10
	// MaxRecordSize bounds one record, and with it the memory that decoding a block can take.
	MaxRecordSize = 256 << 20
	maxRawSize    = MaxRecordSize + 2*BlockSize
)

var (
	// ErrDamaged marks bytes that are not what was written.
	ErrDamaged = errors.New("damaged")
	// ErrNewerFormat marks data written by a later release.
	ErrNewerFormat = errors.New("written in a newer format")
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func damaged(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrDamaged, fmt.Sprintf(format, args...))
}

func checksum(id ID, at uint64, part []byte) uint32 {
	var place [len(id) + 8]byte
	copy(place[:], id[:])
	binary.BigEndian.PutUint64(place[len(id):], at)
	return crc32.Update(crc32.Checksum(place[:], castagnoli), castagnoli, part)
}

// unseal checks and strips the crc that ends a part.
func unseal(id ID, at uint64, part []byte) ([]byte, bool) {
	end := len(part) - crcSize
	if end < 1 || binary.BigEndian.Uint32(part[end:]) != checksum(id, at, part[:end]) {
		return nil, false
	}
	return part[:end], true
}

func checkVersion(version byte) error {
	switch {
	case version > Version:
		return fmt.Errorf("%w: segment version %d, and this release reads up to %d", ErrNewerFormat, version, Version)
	case version == 0:
		return damaged("segment version 0")
	}
	return nil
}

func appendBytes[T ~string | ~[]byte](dst []byte, b T) []byte {
	return append(binary.AppendUvarint(dst, uint64(len(b))), b...)
}

// fields reads values off the front of a buffer. After a short read, bad stays set and all
// values are zero, so a caller checks once at the end.
type fields struct {
	rest []byte
	bad  bool
}

func (f *fields) uint() uint64 {
	v, n := binary.Uvarint(f.rest)
	if n <= 0 {
		f.rest, f.bad = nil, true
		return 0
	}
	f.rest = f.rest[n:]
	return v
}

// size reads a count or length, and refuses one that no block could have.
func (f *fields) size() int {
	v := f.uint()
	if v > 2*maxRawSize {
		f.rest, f.bad = nil, true
		return 0
	}
	return int(v)
}

func (f *fields) bytes() []byte {
	n := f.uint()
	if n > uint64(len(f.rest)) {
		f.rest, f.bad = nil, true
		return nil
	}
	b := f.rest[:n:n]
	f.rest = f.rest[n:]
	return b
}
