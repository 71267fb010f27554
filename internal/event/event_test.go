package event

import (
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/millrace-streams/millrace/segment"
)

// The pinned values are stored, or held by clients. Those of hashes were worked out apart from this code.

func TestPartitionsArePinned(t *testing.T) {
	for key, want := range map[string][3]int{"": {1, 7, 40}, "a": {1, 6, 17}, "user-42981": {0, 2, 255}, "order-7": {0, 3, 45}, "ключ": {0, 6, 18}} {
		require.Equal(t, want, [3]int{PartitionOf([]byte(key), 2), PartitionOf([]byte(key), 8), PartitionOf([]byte(key), 256)}, key)
	}
}

func TestTermsArePinned(t *testing.T) {
	var h segment.Headers
	for _, pair := range [][2]string{{":type", "order.placed"}, {":partition", "7"}, {":key", "k"}, {":tag", "t"}, {":app", "app"}} {
		h = segment.AddHeader(h, pair[0], pair[1])
	}
	require.ElementsMatch(t, []segment.Term{0xadbe08992427dbd2, 0x688ab976fcc62bb6, 0x9e79864f42ea8fa2, 0xc6b3763824198b8, 0x494b1cf2abaede19}, Terms(nil, h))
	require.Equal(t, []segment.Term{TypeTerm([]byte("record")), PartitionTerm(0)}, Terms(Terms(nil, nil), nil))
}

func TestIDsArePinned(t *testing.T) {
	require.Equal(t, "evt_3399aabbccddeeff000000000000012c", ID{0x3399aabbccddeeff, 300}.String())
}

func TestGrowthMovesFewKeysAndOnlyToNewPartitions(t *testing.T) {
	const keys = 9000
	moved, counts := 0, [8]int{}
	for i := range keys {
		key := fmt.Appendf(nil, "user-%d", i)
		before := PartitionOf(key, 8)
		if counts[before]++; PartitionOf(key, 9) != before {
			moved++
		}
	}
	require.InEpsilon(t, keys/9, moved, 0.1)
	for _, n := range counts {
		require.InEpsilon(t, keys/8, n, 0.1)
	}
	rapid.Check(t, func(t *rapid.T) {
		key, from := []byte(rapid.String().Draw(t, "key")), rapid.IntRange(1, MaxPartitions).Draw(t, "from")
		to := rapid.IntRange(from, MaxPartitions).Draw(t, "to")
		before, after := PartitionOf(key, from), PartitionOf(key, to)
		require.True(t, before < from && after < to && (after == before || after >= from), "%d, then %d", before, after)
	})
}

func TestIDsRoundTripAndSortAsEventsDo(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		a := ID{rapid.Uint64().Draw(t, "stream"), rapid.Uint64().Draw(t, "seq")}
		b := ID{a.Stream, rapid.Uint64().Draw(t, "other seq")}
		parsed, ok := ParseID(a.String())
		require.True(t, ok)
		require.Equal(t, a, parsed)
		require.Equal(t, a.Seq < b.Seq, a.String() < b.String())
	})
}

func TestUserHeadersNeverPassForAttributes(t *testing.T) {
	names := rapid.OneOf(rapid.SampledFrom([]string{HeaderType, HeaderKey, HeaderPartition, HeaderTag, ":", "::", "::type"}), rapid.String())
	rapid.Check(t, func(t *rapid.T) {
		var h segment.Headers
		sent, got := rapid.SliceOf(names).Draw(t, "names"), []string{}
		for _, name := range sent {
			h = AddUserHeader(h, []byte(name), []byte("5"))
		}
		for name := range UserHeaders(h) {
			got = append(got, string(name))
		}
		require.Equal(t, sent, got)
		require.Equal(t, Attributes{Type: []byte(UntypedName)}, Read(h))
	})
}

func TestReadTakesAnImpossiblePartitionForZero(t *testing.T) {
	for value, want := range map[string]int{"255": 255, "256": 0, "-1": 0, "99999999": 0, "x": 0, "": 0} {
		require.Equal(t, want, Read(segment.AddHeader(nil, HeaderPartition, value)).Partition, value)
	}
}

func TestFilterNeverRulesOutABlockWithAMatch(t *testing.T) {
	types, partitions := rapid.SampledFrom([]string{UntypedName, "a.a", "b.b"}), rapid.IntRange(0, 3)
	rapid.Check(t, func(t *rapid.T) {
		wantType, wantPartition := types.Draw(t, "wanted type"), partitions.Draw(t, "wanted partition")
		f := Filter{}.WithTypes(wantType).WithPartitions(wantPartition)
		b, matched := segment.NewBuilder(segment.ID{}, Terms), false
		b.StartRun(1)
		for range rapid.IntRange(1, 6).Draw(t, "records") {
			var h segment.Headers
			name, partition := types.Draw(t, "type"), 0
			if name != UntypedName {
				partition = partitions.Draw(t, "partition")
				h = segment.AddHeader(segment.AddHeader(h, HeaderType, name), HeaderPartition, fmt.Sprint(partition))
			}
			b.Add(&segment.Record{Headers: h})
			a := Read(h)
			require.Equal(t, name == wantType && partition == wantPartition, f.Matches(&a))
			matched = matched || f.Matches(&a)
		}
		require.True(t, f.BlockTest()(b.Finish().Directory.Entries[0].Summary) || !matched)
	})
}

func TestSuggestType(t *testing.T) {
	for sent, want := range map[string]string{"User.PageView": "user.page_view", "order-placed": "order_placed", "2nd try!": "nd_try", "é": "", "X": "x"} {
		got, ok := SuggestType(sent)
		require.Equal(t, want, got)
		require.Equal(t, len(want) > 1, ok)
	}
}

func FuzzType(f *testing.F) {
	for _, seed := range []string{"", "a", "a1", "1a", "a.b_c", "aB", "ab\n", strings.Repeat("a", 128), strings.Repeat("a", 129)} {
		f.Add(seed)
	}
	pattern := regexp.MustCompile(TypePattern)
	f.Fuzz(func(t *testing.T, name string) {
		require.Equal(t, pattern.MatchString(name), ValidType([]byte(name)))
		better, ok := SuggestType(name)
		require.Equal(t, pattern.MatchString(better), ok)
	})
}

func FuzzParseID(f *testing.F) {
	for _, seed := range []string{ID{1, 2}.String(), "evt_", "evt_01HZYXABCDEF1234567890", ID{1, 2}.String()[4:]} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if id, ok := ParseID(text); ok {
			require.Equal(t, strings.ToLower(text), id.String())
		}
	})
}
