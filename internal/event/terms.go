package event

import "github.com/millrace-streams/millrace/segment"

// The kinds of term are stored, as part of their hashes.
const (
	kindType byte = iota + 1
	kindPartition
	kindKey
	kindTag
	kindApp
)

// TypeTerm is in the summary of each block with an event of that type.
func TypeTerm(name []byte) segment.Term { return segment.NewTerm(kindType, name) }

// PartitionTerm is in the summary of each block with an event in that partition.
func PartitionTerm(partition int) segment.Term {
	return segment.NewTerm(kindPartition, []byte{byte(partition >> 8), byte(partition)})
}

// KeyTerm is in the summary of each block with an event of that key.
func KeyTerm(key []byte) segment.Term { return segment.NewTerm(kindKey, key) }

// TagTerm is in the summary of each block with an event that has that tag header.
func TagTerm(tag []byte) segment.Term { return segment.NewTerm(kindTag, tag) }

// AppTerm is in the summary of each block with an event from that app.
func AppTerm(app []byte) segment.Term { return segment.NewTerm(kindApp, app) }

var plainTerms = [...]segment.Term{TypeTerm(untyped), PartitionTerm(0)}

// Terms is the segment.TermFunc of every segment.
func Terms(dst []segment.Term, h segment.Headers) []segment.Term {
	if len(h) == 0 {
		if n := len(dst) - len(plainTerms); n >= 0 && [2]segment.Term(dst[n:]) == plainTerms {
			return dst
		}
		return append(dst, plainTerms[:]...)
	}
	a := Read(h)
	dst = append(dst, TypeTerm(a.Type), PartitionTerm(a.Partition))
	if a.Key != nil {
		dst = append(dst, KeyTerm(a.Key))
	}
	if a.App != nil {
		dst = append(dst, AppTerm(a.App))
	}
	for name, value := range h.All() {
		if string(name) == HeaderTag {
			dst = append(dst, TagTerm(value))
		}
	}
	return dst
}
