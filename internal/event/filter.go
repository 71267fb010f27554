package event

import (
	"slices"

	"github.com/millrace-streams/millrace/segment"
)

// Filter selects events by type and partition. The zero Filter selects all.
type Filter struct {
	types                     map[string]bool
	partitions                *[MaxPartitions]bool
	typeTerms, partitionTerms []segment.Term
}

// WithTypes narrows a filter to one or more types.
func (f Filter) WithTypes(types ...string) Filter {
	f.types, f.typeTerms = map[string]bool{}, nil
	for _, name := range types {
		f.types[name], f.typeTerms = true, append(f.typeTerms, TypeTerm([]byte(name)))
	}
	return f
}

// WithPartitions narrows a filter to partitions, each below MaxPartitions.
func (f Filter) WithPartitions(partitions ...int) Filter {
	f.partitions, f.partitionTerms = new([MaxPartitions]bool), nil
	for _, p := range partitions {
		f.partitions[p], f.partitionTerms = true, append(f.partitionTerms, PartitionTerm(p))
	}
	return f
}

// Matches tests one event.
func (f *Filter) Matches(a *Attributes) bool {
	return (f.types == nil || f.types[string(a.Type)]) && (f.partitions == nil || f.partitions[a.Partition])
}

// BlockTest returns what rules out whole blocks, or nil if the filter selects all.
func (f *Filter) BlockTest() func(segment.Summary) bool {
	if f.types == nil && f.partitions == nil {
		return nil
	}
	return func(s segment.Summary) bool {
		return (f.types == nil || slices.ContainsFunc(f.typeTerms, s.MayHold)) &&
			(f.partitions == nil || slices.ContainsFunc(f.partitionTerms, s.MayHold))
	}
}
