package query

import (
	"crypto/sha256"
	"encoding/base64"
	"strconv"
	"strings"

	"github.com/millrace-streams/millrace/internal/fault"
)

var nodeEncoding = base64.NewEncoding("./0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz").WithPadding(base64.NoPadding)

// NodeID is the id of the one node that a namespace appears as. The ids of its streams start with it.
// Clients keep those ids, so it must not change from release to release.
func NodeID(namespace string) string {
	hash := sha256.Sum256([]byte("millrace node " + namespace))
	return nodeEncoding.EncodeToString(hash[:])
}

func streamID(node string, number uint64) string { return node + "-" + strconv.FormatUint(number, 10) }

func parseStreamID(id string) (node string, number uint64, ok bool) {
	node, digits, _ := strings.Cut(id, "-")
	number, err := strconv.ParseUint(digits, 10, 64)
	if err != nil || len(node) != nodeEncoding.EncodedLen(sha256.Size) {
		return "", 0, false
	}
	raw, err := nodeEncoding.DecodeString(node)
	return node, number, err == nil && len(raw) == sha256.Size
}

// positions maps the number of a stream to the sequence number after an offset. One that it lacks is at zero.
type positions map[uint64]uint64

// positions leaves out the streams of other nodes. It is nil only for nil.
func (o Offsets) positions(field, node string) (positions, error) {
	if o == nil {
		return nil, nil
	}
	p := make(positions, len(o))
	for id, offset := range o {
		switch of, number, ok := parseStreamID(id); {
		case !ok:
			return nil, fault.New(fault.Invalid, "%s: %.80q is not a stream id, which is a node id, a hyphen and a number", field, id)
		case offset < -1:
			return nil, fault.New(fault.Invalid, "%s: the offset of stream %.80s is %d, and the least is -1", field, id, offset)
		case of == node:
			p[number] = max(p[number], uint64(offset)+1)
		}
	}
	return p, nil
}
