package segment

import (
	"crypto/rand"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"time"
)

// ID names a segment: ten random bytes, which spread objects over a store's key space,
// then the time of its making in milliseconds.
type ID [16]byte

// NewID returns an id that no other frontend will choose.
func NewID(now time.Time) ID {
	var id ID
	binary.BigEndian.PutUint64(id[8:], uint64(now.UnixMilli()))
	_, _ = rand.Read(id[:10]) // documented never to fail
	return id
}

// inlineByte has the highest bit of the time, which no clock will reach.
const inlineByte, inlineBit = 10, 0x80

// NewInlineID returns an id for a segment that is kept in the index, and never in an object store.
func NewInlineID(now time.Time) ID {
	id := NewID(now)
	id[inlineByte] |= inlineBit
	return id
}

// Inline reports whether the id is from NewInlineID.
func (id ID) Inline() bool { return id[inlineByte]&inlineBit != 0 }

// ParseID reads the form that String writes.
func ParseID(s string) (ID, error) {
	b, err := hex.DecodeString(s)
	if err != nil || len(b) != len(ID{}) {
		return ID{}, fmt.Errorf("%q is not a segment id", s)
	}
	return ID(b), nil
}

func (id ID) String() string { return hex.EncodeToString(id[:]) }

// MarshalText gives the form of String.
func (id ID) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, id[:]), nil }

// UnmarshalText is ParseID.
func (id *ID) UnmarshalText(text []byte) (err error) {
	*id, err = ParseID(string(text))
	return err
}

// Time is when the segment was made, by its maker's clock.
func (id ID) Time() time.Time {
	return time.UnixMilli(int64(binary.BigEndian.Uint64(id[8:]) & (1<<47 - 1)))
}

// Object is the segment's name in a store.
func (id ID) Object(namespace string) string { return ObjectPrefix(namespace) + id.String() }

// ObjectPrefix starts the name of every segment of a namespace.
func ObjectPrefix(namespace string) string { return namespace + "/segments/" }

// BlockRef is all that is needed to fetch and decode one block.
type BlockRef struct {
	At      int64 // counted from the end of the head
	Size    int
	RawSize int
}

// Locator says where a run of consecutive records starts. The index stores it in an extent.
type Locator struct {
	Segment  ID
	HeadSize int
	First    BlockRef
	Skip     int // records in the first block that come before the run
	Blocks   int // a run within one block is read without the directory
}

// A repair gives these locators to positions that have no records. Both are shorter than any other.
const (
	LostLocator    = "lost"    // a read stops at them with an error
	SkippedLocator = "skipped" // a read passes over them
)

// IsGap reports whether an encoded locator is one of those two.
func IsGap(locator []byte) bool {
	return string(locator) == LostLocator || string(locator) == SkippedLocator
}

// Encode returns the form that DecodeLocator reads.
func (l Locator) Encode() []byte {
	dst := append(make([]byte, 0, len(l.Segment)+16), l.Segment[:]...)
	dst = binary.AppendUvarint(dst, uint64(l.First.At))
	for _, v := range [...]int{l.First.Size, l.First.RawSize, l.HeadSize, l.Skip, l.Blocks} {
		dst = binary.AppendUvarint(dst, uint64(v))
	}
	return dst
}

// DecodeLocator reads an encoded locator.
func DecodeLocator(b []byte) (Locator, error) {
	var l Locator
	f := fields{rest: b[copy(l.Segment[:], b):]}
	l.First = BlockRef{At: int64(f.uint()), Size: f.size(), RawSize: f.size()}
	l.HeadSize, l.Skip, l.Blocks = f.size(), f.size(), f.size()
	if f.bad || len(f.rest) > 0 || l.First.At < 0 || l.Blocks < 1 {
		return Locator{}, damaged("malformed locator %x", b)
	}
	return l, nil
}
