package segment

import (
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func TestSummariesHaveNoFalseNegatives(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		termsOf := headerTerms
		if rapid.Bool().Draw(t, "unsummarised") {
			termsOf = nil
		}
		s := build(NewBuilder(testID, termsOf), genRuns(BlockSize).Draw(t, "runs")...)
		d, err := DecodeDirectory(testID, s.Bytes)
		require.NoError(t, err)
		records, err := readAll(testID, s.Bytes)
		require.NoError(t, err)
		for _, e := range d.Entries {
			for _, r := range records[:e.Records] {
				for _, term := range headerTerms(nil, r.Headers) {
					require.True(t, e.Summary.MayHold(term))
				}
			}
			records = records[e.Records:]
		}
	})
}

func numberedTerms(kind byte, count int) (terms []Term) {
	for i := range count {
		terms = append(terms, NewTerm(kind, []byte(strconv.Itoa(i))))
	}
	return terms
}

func countMatches(s Summary, terms []Term) (matches int) {
	for _, term := range terms {
		if s.MayHold(term) {
			matches++
		}
	}
	return matches
}

func TestSummariesRuleOutMostOtherTerms(t *testing.T) {
	others := numberedTerms('b', 10_000)
	for _, count := range []int{0, 1, 10, 100, 5000} {
		require.Less(t, countMatches(summarise(numberedTerms('a', count), 7), others), len(others)/100, "%d terms", count)
	}
}

func TestAFullSummaryStopsGrowingAndStillMatches(t *testing.T) {
	const count = 2 * maxSummarySize
	s := summarise(numberedTerms('a', count), 7)
	require.Len(t, s, maxSummarySize)
	require.Equal(t, count, countMatches(s, numberedTerms('a', count)))
}

func TestAFalseMatchIsNotRepeatedInBlocksWithTheSameTerms(t *testing.T) {
	first, repeats, matches := summarise(numberedTerms('a', 900), 0), 0, 0
	for _, term := range numberedTerms('b', 5000) {
		if first.MayHold(term) {
			matches++
			for salt := range byte(20) {
				repeats += countMatches(summarise(numberedTerms('a', 900), salt+1), []Term{term})
			}
		}
	}
	require.Positive(t, matches)
	require.Less(t, repeats, matches, "out of twenty chances each")
}
