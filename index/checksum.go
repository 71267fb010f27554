package index

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
)

// Each stored value and extent ends in a checksum of 4 bytes. It ties a value to its key, and
// a locator to its stream and positions. The journal has checksums of its own, and omits these.
//
//	checksum = (crc + Σ weight[i] × field[i]) mod 4294967291
//
// The fields are the 64-bit numbers that commit.lua fills in, since Lua has no quick CRC.
// The crc is a CRC-32C of all the rest:
//
//	          fields                                   crc of
//	log       its number, and its five fields          nothing; the crc counts as 1
//	extent    log, end, Lamport, floor, bytes before   the run
//	value     the first 24 bytes, if it has so many    the key, and the other bytes
const (
	checksumSize  = 4
	checksumPrime = 4294967291
)

var (
	weights    = [...]uint64{16381, 12289, 10007, 7919, 5003, 3001}
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

// ErrDamaged marks an index whose content is not what was committed.
var ErrDamaged = errors.New("the index is damaged")

func mix(crc uint32, fields []byte) uint32 {
	sum := uint64(crc)
	for i := 0; len(fields) >= 8; i, fields = i+1, fields[8:] {
		sum += binary.BigEndian.Uint64(fields) % checksumPrime * weights[i]
	}
	return uint32(sum % checksumPrime)
}

func crcOf(key string, rest []byte) uint32 {
	return crc32.Update(crc32.Checksum([]byte(key), castagnoli), castagnoli, rest)
}

func isLogKey(key string) bool { return len(key) == 1+8 && key[0] == 0 }

func valueChecksum(key string, value []byte) uint32 {
	switch {
	case isLogKey(key) && len(value) == logSize:
		var fields [8 + logSize]byte
		copy(fields[copy(fields[:], key[1:]):], value)
		return mix(1, fields[:])
	case len(value) >= positionSize:
		return mix(crcOf(key, value[positionSize:]), value[:positionSize])
	}
	return mix(crcOf(key, value), nil)
}

func extentChecksum(extent []byte) uint32 {
	fields := min(len(extent), extentSize-runSize)
	return mix(crcOf("", extent[fields:]), extent[:fields])
}

func withChecksum(b []byte, sum uint32) []byte {
	return binary.BigEndian.AppendUint32(append(make([]byte, 0, len(b)+checksumSize), b...), sum)
}

// sealValue leaves an absent value absent.
func sealValue(key string, value []byte) []byte {
	if len(value) == 0 {
		return nil
	}
	return withChecksum(value, valueChecksum(key, value))
}

func sealExtent(extent []byte) []byte { return withChecksum(extent, extentChecksum(extent)) }

// layout says how a namespace's values and extents are stored.
type layout bool

const (
	checksummed layout = false
	bare        layout = true // version 1
)

// value checks what a key holds, and returns a part of stored.
func (l layout) value(key string, stored []byte) ([]byte, error) {
	if l == bare || stored == nil {
		return stored, nil
	}
	end := len(stored) - checksumSize
	if end < 1 || binary.BigEndian.Uint32(stored[end:]) != valueChecksum(key, stored[:end]) {
		return nil, fmt.Errorf("%w: the value of the key %.80q fails its checksum", ErrDamaged, key)
	}
	return stored[:end:end], nil
}

func (l layout) log(key string, stored []byte) (Log, error) {
	value, err := l.value(key, stored)
	if err != nil {
		return Log{}, err
	}
	return decodeLog(value)
}

// extent checks a stored extent, and returns a part of it.
func (l layout) extent(stored []byte) ([]byte, error) {
	if l == bare {
		return stored, nil
	}
	end := len(stored) - checksumSize
	if end < extentSize {
		return nil, fmt.Errorf("%w: malformed extent %x", ErrDamaged, stored)
	}
	if binary.BigEndian.Uint32(stored[end:]) != extentChecksum(stored[:end]) {
		var log, seq uint64
		readUints(stored, &log, &seq)
		return nil, fmt.Errorf("%w: the extent before record %d of stream number %d fails its checksum", ErrDamaged, seq, log)
	}
	return stored[:end:end], nil
}

// write checks a Write that was read from the index, and returns it without its checksum.
func (l layout) write(w Write) (_ Write, err error) {
	switch w.Kind {
	case WritePut:
		w.Value, err = l.value(string(w.Key), w.Value)
	case WriteAddExtent:
		w.Key, err = l.extent(w.Key)
	case WriteDelete, WriteDropExtents:
	default:
		err = fmt.Errorf("%w: a write of the unknown kind %q", ErrDamaged, w.Kind)
	}
	return w, err
}

// change reads an entry of Redis's change log.
func (l layout) change(stored []byte) (Change, error) {
	c, err := DecodeChange(stored)
	if err != nil {
		return c, fmt.Errorf("%w: %w", ErrDamaged, err)
	}
	for i := range c.Writes {
		if c.Writes[i], err = l.write(c.Writes[i]); err != nil {
			return c, err
		}
	}
	return c, nil
}

// sealed returns the Write as the index stores it.
func (w Write) sealed() Write {
	switch w.Kind {
	case WritePut:
		w.Value = sealValue(string(w.Key), w.Value)
	case WriteAddExtent:
		w.Key = sealExtent(w.Key)
	case WriteDelete, WriteDropExtents:
	}
	return w
}
