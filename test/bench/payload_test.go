package bench

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/klauspost/compress/zstd"
	"github.com/stretchr/testify/require"
)

var words = []string{
	"order", "placed", "shipped", "refund", "basket", "invoice", "customer", "warehouse",
	"express", "payment", "card", "declined", "retry", "mobile", "search", "coupon",
}

// payloads returns n different JSON objects of exactly size bytes, the same on every run.
// Like real events, they mix repeated keys and words with random ids.
func payloads(n, size int) [][]byte {
	random := rand.New(rand.NewPCG(1, 2))
	word := func() string { return words[random.IntN(len(words))] }
	all := make([][]byte, n)
	for i := range all {
		p := fmt.Appendf(nil, `{"id":"%016x%016x","type":"%s.%s","time":%d,"user":%d,"total":%.2f,"trace":"%016x","note":"`,
			random.Uint64(), random.Uint64(), word(), word(), 1_750_000_000_000+random.Int64N(1e7),
			random.IntN(1e6), random.Float64()*500, random.Uint64())
		for len(p) < size {
			p = fmt.Appendf(p, "%s %s %d ", word(), word(), random.IntN(100))
		}
		all[i] = append(p[:size-2], `"}`...)
	}
	return all
}

func TestPayloadsAreJSONThatCompressesAboutThreeToOne(t *testing.T) {
	var block []byte
	for _, p := range payloads(256, 256) {
		require.Len(t, p, 256)
		require.True(t, json.Valid(p), "%s", p)
		block = append(block, p...)
	}
	encoder, err := zstd.NewWriter(nil)
	require.NoError(t, err)
	require.InDelta(t, 3, float64(len(block))/float64(len(encoder.EncodeAll(block, nil))), 0.3)
}
