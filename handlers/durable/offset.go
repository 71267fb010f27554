package durable

import (
	"math/rand/v2"
	"strconv"
	"strings"
	"time"

	"github.com/millrace-streams/millrace/internal/fault"
)

// An offset is two 16-digit numbers, as the protocol's reference servers write it.
// The first is always zero. The second counts the records before the position.
const (
	zeroOffset   = "0000000000000000_0000000000000000"
	offsetDigits = 16

	offsetStart = "-1"
	offsetNow   = "now"
)

func formatOffset(seq uint64) string {
	digits := strconv.FormatUint(seq, 10)
	return zeroOffset[:len(zeroOffset)-len(digits)] + digits
}

func parseOffset(offset string) (uint64, error) {
	digits, ok := strings.CutPrefix(offset, zeroOffset[:offsetDigits+1])
	seq, err := strconv.ParseUint(digits, 10, 64)
	if !ok || err != nil || len(digits) != offsetDigits {
		return 0, fault.New(fault.Invalid, "the offset %.64q is not one that this server gave out in %s", offset, headerNextOffset)
	}
	return seq, nil
}

// The protocol's defaults for the cursor, which keeps a shared cache from serving one live response for ever.
const (
	cursorEpoch     = 1728432000 // 2024-10-09T00:00:00Z
	cursorInterval  = 20
	maxCursorJitter = 3600 / cursorInterval
)

// nextCursor is later than the one that the client sent, if it sent one.
func nextCursor(sent string, now time.Time) string {
	cursor := uint64(max(now.Unix()-cursorEpoch, 0) / cursorInterval)
	if last, err := strconv.ParseUint(sent, 10, 63); err == nil && last >= cursor {
		cursor = last + 1 + rand.Uint64N(maxCursorJitter)
	}
	return strconv.FormatUint(cursor, 10)
}
