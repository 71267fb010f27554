package index

import (
	"encoding/binary"
	"errors"
)

// keptChanges is how many of a namespace's latest commits stay in its change log, where no journal takes them.
const keptChanges = 256

// Change is what one commit did, as plain writes that need no rules to replay.
type Change struct {
	Commit  uint64
	Lamport uint64 // the namespace's next Lamport number afterwards
	Writes  []Write
}

// WriteKind tells the writes apart.
type WriteKind byte

// The values are stored.
const (
	WritePut         WriteKind = 'P' // set Key, which may be a log's, to Value
	WriteDelete      WriteKind = 'D' // remove Key
	WriteAddExtent   WriteKind = 'E' // Key is the stored extent
	WriteDropExtents WriteKind = 'X' // remove the stored extents from Key up to, but not, Value
)

// Write is one step of a Change.
type Write struct {
	Kind       WriteKind
	Key, Value []byte
}

// Extent decodes a WriteAddExtent.
func (w Write) Extent() (Extent, error) { return decodeExtent(w.Key) }

// LogExtent is Extent with its Log set.
func (w Write) LogExtent() (Extent, error) { return ExtentRange{Onward: true}.decode(w.Key) }

var errMalformedChange = errors.New("malformed entry in the index's change log")

// Encode gives the form that commit.lua also writes:
//
//	commit:u64 lamport:u64 (kind:u8 length:u32 key length:u32 value)*
func (c Change) Encode() []byte {
	dst := appendUints(nil, c.Commit, c.Lamport)
	for _, w := range c.Writes {
		dst = appendSized(appendSized(append(dst, byte(w.Kind)), w.Key), w.Value)
	}
	return dst
}

// DecodeChange keeps parts of b.
func DecodeChange(b []byte) (Change, error) {
	var c Change
	if len(b) < 2*8 {
		return c, errMalformedChange
	}
	for b = readUints(b, &c.Commit, &c.Lamport); len(b) > 0; {
		w := Write{Kind: WriteKind(b[0])}
		var keyOK, valueOK bool
		w.Key, b, keyOK = cutSized(b[1:])
		w.Value, b, valueOK = cutSized(b)
		if !keyOK || !valueOK {
			return Change{}, errMalformedChange
		}
		c.Writes = append(c.Writes, w)
	}
	return c, nil
}

func appendSized(dst, b []byte) []byte {
	return append(binary.BigEndian.AppendUint32(dst, uint32(len(b))), b...)
}

func cutSized(b []byte) (value, rest []byte, ok bool) {
	if len(b) < 4 || uint64(binary.BigEndian.Uint32(b)) > uint64(len(b)-4) {
		return nil, nil, false
	}
	end := 4 + int(binary.BigEndian.Uint32(b))
	if end == 4 {
		return nil, b[end:], true
	}
	return b[4:end:end], b[end:], true
}
