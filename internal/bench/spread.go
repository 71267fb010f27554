package bench

import (
	"math/bits"
	"sync/atomic"
	"time"
)

// Spread is in milliseconds, to within about one part in a hundred.
type Spread struct {
	P50 float64 `json:"p50"`
	P90 float64 `json:"p90"`
	P99 float64 `json:"p99"`
	Max float64 `json:"max"`
}

// precision is how many leading bits of a time in microseconds are kept.
const precision = 7

// histogram takes the same memory however long a run lasts.
type histogram [64 << precision]atomic.Int64

func (h *histogram) add(d time.Duration) {
	micros := uint64(max(d.Microseconds(), 0))
	shift := max(bits.Len64(micros)-precision, 0)
	h[shift<<precision|int(micros>>shift)].Add(1)
}

func (h *histogram) total() (n int) {
	for i := range h {
		n += int(h[i].Load())
	}
	return n
}

func (h *histogram) spread() Spread {
	total := h.total()
	at := func(percent int) float64 {
		for i, seen := 0, 0; total > 0; i++ {
			if seen += int(h[i].Load()); seen*100 >= total*percent {
				shift := i >> precision
				return float64((i&(1<<precision-1))<<shift+1<<shift/2) / 1e3
			}
		}
		return 0
	}
	return Spread{at(50), at(90), at(99), at(100)}
}
