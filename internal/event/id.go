package event

import (
	"encoding/binary"
	"encoding/hex"
	"strings"
)

const idPrefix = "evt_"

// ID says where an event is, so finding one needs no index entry of its own.
type ID struct{ Stream, Seq uint64 }

// AppendTo appends the id's text, which sorts as the events of a stream do.
func (id ID) AppendTo(dst []byte) []byte {
	var raw [16]byte
	binary.BigEndian.PutUint64(raw[:], id.Stream)
	binary.BigEndian.PutUint64(raw[8:], id.Seq)
	return hex.AppendEncode(append(dst, idPrefix...), raw[:])
}

func (id ID) String() string { return string(id.AppendTo(nil)) }

// ParseID reads the text of an id.
func ParseID(text string) (ID, bool) {
	digits, ok := strings.CutPrefix(text, idPrefix)
	raw, err := hex.DecodeString(digits)
	if !ok || err != nil || len(raw) != 16 {
		return ID{}, false
	}
	return ID{binary.BigEndian.Uint64(raw), binary.BigEndian.Uint64(raw[8:])}, true
}
