package segment

import (
	"slices"

	"github.com/cespare/xxhash/v2"
)

// Term stands for one fact about a record that a reader may filter by, such as a tag.
type Term uint64

// NewTerm hashes a value of some kind. Terms are stored, so the hash is part of the format.
func NewTerm(kind byte, value []byte) Term {
	const golden = 0x9e3779b97f4a7c15
	return Term(xxhash.Sum64(value) + uint64(kind)*golden)
}

// Summary is a Bloom filter of the terms in a block.
type Summary []byte

// These give about one false match in 300.
const (
	summaryBitsPerTerm = 12
	summaryProbes      = 8
	minSummarySize     = 8
	maxSummarySize     = 16 << 10
)

// summarise builds a filter. It reorders terms.
func summarise(terms []Term) Summary {
	if len(terms) == 0 {
		return nil
	}
	slices.Sort(terms)
	terms = slices.Compact(terms)
	s := make(Summary, min(minSummarySize+len(terms)*summaryBitsPerTerm/8, maxSummarySize))
	for _, term := range terms {
		for i := range summaryProbes {
			bit := s.probe(term, i)
			s[bit/8] |= 1 << (bit % 8)
		}
	}
	return s
}

// MayHold is false only if no record of the block has the term.
func (s Summary) MayHold(term Term) bool {
	if len(s) == 0 {
		return false
	}
	for i := range summaryProbes {
		if bit := s.probe(term, i); s[bit/8]&(1<<(bit%8)) == 0 {
			return false
		}
	}
	return true
}

func (s Summary) probe(term Term, i int) uint64 {
	hash := uint32(term) + uint32(i)*(uint32(term>>32)|1)
	return uint64(hash) * uint64(len(s)*8) >> 32
}
