package verify

import (
	"fmt"
	"strings"

	"github.com/dustin/go-humanize"
)

// Damage is one thing that is wrong. It has no Stream if it touches no retained record,
// and no Object if it lies in the index.
type Damage struct {
	Namespace string `json:"namespace"`
	Stream    string `json:"stream,omitempty"`
	Records   *Range `json:"records,omitempty"`
	Object    string `json:"object,omitempty"`
	Problem   string `json:"problem"`
}

// Range is the sequence numbers from First to Last, both included.
type Range struct {
	First uint64 `json:"first"`
	Last  uint64 `json:"last"`
}

func (d Damage) String() string {
	place := []string{"namespace " + d.Namespace}
	if d.Stream != "" {
		place = append(place, fmt.Sprintf("stream %q", d.Stream))
	}
	if d.Records != nil {
		place = append(place, fmt.Sprintf("records %d to %d", d.Records.First, d.Records.Last))
	}
	if d.Object != "" {
		place = append(place, "object "+d.Object)
	}
	return strings.Join(place, ", ") + ": " + d.Problem
}

// Totals count what has been checked. A record counts once for each stream that has it.
type Totals struct {
	Namespaces     int    `json:"namespaces"`
	Streams        int    `json:"streams"`
	Records        uint64 `json:"records"`
	Segments       int    `json:"segments"`
	Bytes          uint64 `json:"bytes"`
	JournalObjects int    `json:"journal_objects"`
	Damage         int    `json:"damage"`
	// Gaps are ranges of positions that a repair left without records.
	Gaps int `json:"gaps,omitempty"`
}

func (t Totals) String() string {
	var gaps string
	if t.Gaps > 0 {
		gaps = fmt.Sprintf(", %d gaps from a repair", t.Gaps)
	}
	return fmt.Sprintf("%d namespaces, %d streams, %d records, %d segments (%s), %d journal objects%s; %d damaged",
		t.Namespaces, t.Streams, t.Records, t.Segments, humanize.IBytes(t.Bytes), t.JournalObjects, gaps, t.Damage)
}
