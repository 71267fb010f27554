package segment

import (
	"math/bits"
	"slices"

	"github.com/cespare/xxhash/v2"
)

// Term stands for one fact about a record that a reader may filter by, such as a tag.
type Term uint64

const golden = 0x9e3779b97f4a7c15

// NewTerm hashes a value of some kind. Terms are stored, so the hash is part of the format.
func NewTerm(kind byte, value []byte) Term {
	return Term(xxhash.Sum64(value) + uint64(kind)*golden)
}

// Summary is a byte of salt, then a Bloom filter of the terms in a block. Blocks often have the same
// terms, and without the salt a false match in one would be a false match in all.
type Summary []byte

// These give about one false match in 300.
const (
	summaryBitsPerTerm = 12
	summaryProbes      = 8
	minSummarySize     = 8
	maxSummarySize     = 16 << 10
)

// summarise builds a filter. It reorders terms.
func summarise(terms []Term, salt byte) Summary {
	if len(terms) == 0 {
		return nil
	}
	slices.Sort(terms)
	terms = slices.Compact(terms)
	s := make(Summary, min(minSummarySize+len(terms)*summaryBitsPerTerm/8, maxSummarySize))
	s[0] = salt
	for _, term := range terms {
		hash := s.salted(term)
		for i := range summaryProbes {
			bit := s.probe(hash, i)
			s[bit/8] |= 1 << (bit % 8)
		}
	}
	return s
}

// MayHold is false only if no record of the block has the term.
func (s Summary) MayHold(term Term) bool {
	if len(s) < 2 {
		return false
	}
	hash := s.salted(term)
	for i := range summaryProbes {
		if bit := s.probe(hash, i); s[bit/8]&(1<<(bit%8)) == 0 {
			return false
		}
	}
	return true
}

func (s Summary) salted(term Term) uint64 {
	high, low := bits.Mul64(uint64(term), (2*uint64(s[0])+1)*golden)
	return high ^ low
}

// probe returns a bit past the salt.
func (s Summary) probe(hash uint64, i int) uint64 {
	step := uint32(hash) + uint32(i)*(uint32(hash>>32)|1)
	return 8 + uint64(step)*uint64((len(s)-1)*8)>>32
}
