package bench

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"iter"
	"math/rand/v2"
)

// The smallest record has room for its label, and the largest fits S2's batch.
const (
	MinRecordSize = 64
	MaxRecordSize = 1<<20 - 64
)

// A payload starts with its label. The mark needs no escaping, so it can be found in any framing.
const (
	opening   = `{"id":"`
	mark      = "@mr@"
	labelSize = 2 * (4 + 4 + 8)
	bodyAt    = len(opening) + len(mark) + labelSize
	// poolSize is far beyond any compressor's window, so that a repeat of a payload is no gain.
	poolSize = 16 << 20
)

// label says whose record it is, and when it was sent, in microseconds.
type label struct {
	writer, n uint32
	sent      int64
}

// payloads are JSON objects of one size that compress about three to one, the same on every run.
// Like real events, they mix repeated keys and words with random ids. They have no fractions,
// so a server that parses and prints them again changes nothing.
type payloads [][]byte

var words = [...]string{
	"order", "placed", "shipped", "refund", "basket", "invoice", "customer", "warehouse",
	"express", "payment", "card", "declined", "retry", "mobile", "search", "coupon",
}

func newPayloads(size int) payloads {
	const noteOpening, closing = `],"note":"`, `"}`
	random := rand.New(rand.NewPCG(1, 2))
	word := func() string { return words[random.IntN(len(words))] }
	pool := make(payloads, poolSize/size)
	for i := range pool {
		p := fmt.Appendf(make([]byte, 0, size), `%s%s%0*d","items":[`, opening, mark, labelSize, 0)
		for separator := ""; ; separator = "," {
			item := fmt.Sprintf(`%s{"type":"%s.%s","user":%d,"cents":%d,"trace":"%016x%016x","span":"%016x"}`,
				separator, word(), word(), random.IntN(1e6), random.IntN(50_000), random.Uint64(), random.Uint64(), random.Uint64())
			if len(p)+len(item)+len(noteOpening+closing) > size {
				break
			}
			p = append(p, item...)
		}
		if len(p)+len(noteOpening+closing) > size {
			p = append(p[:bodyAt], `","note":"`...)
		} else {
			p = append(p, noteOpening...)
		}
		for len(p) < size {
			p = fmt.Appendf(p, "%s %x ", word(), random.Uint32())
		}
		pool[i] = append(p[:size-len(closing)], closing...)
	}
	return pool
}

func (p payloads) template(l label) []byte {
	const spread = 7919 // a prime, so that writers start far apart
	return p[(int(l.writer)*spread+int(l.n))%len(p)]
}

// fill overwrites dst with a label's payload.
func (p payloads) fill(dst []byte, l label) []byte {
	var raw [labelSize / 2]byte
	binary.BigEndian.PutUint32(raw[:], l.writer)
	binary.BigEndian.PutUint32(raw[4:], l.n)
	binary.BigEndian.PutUint64(raw[8:], uint64(l.sent))
	dst = append(dst[:0], p.template(l)...)
	hex.Encode(dst[bodyAt-labelSize:], raw[:])
	return dst
}

// intact reports whether rest, which follows a label, starts with the remainder of its payload.
func (p payloads) intact(l label, rest []byte) bool {
	return bytes.HasPrefix(rest, p.template(l)[bodyAt:])
}

// labels yields each label in data, and what follows it.
func labels(data []byte) iter.Seq2[label, []byte] {
	return func(yield func(label, []byte) bool) {
		for {
			var (
				raw   [labelSize / 2]byte
				found bool
			)
			if _, data, found = bytes.Cut(data, []byte(mark)); !found || len(data) < labelSize {
				return
			}
			if _, err := hex.Decode(raw[:], data[:labelSize]); err != nil {
				continue
			}
			l := label{binary.BigEndian.Uint32(raw[:]), binary.BigEndian.Uint32(raw[4:]), int64(binary.BigEndian.Uint64(raw[8:]))}
			if data = data[labelSize:]; !yield(l, data) {
				return
			}
		}
	}
}
