package testenv

import (
	"bytes"
	"regexp"
	"strconv"
)

var (
	subscribeCommand = regexp.MustCompile(`(?i)^\*\d+\r\n\$\d+\r\n[ps]?subscribe\r\n`)
	// A message is an array in RESP2 and a push in RESP3.
	messageFrame = regexp.MustCompile(`^[*>]\d+\r\n\$\d+\r\n[ps]?message\r\n`)
)

func isSubscribe(request []byte) bool { return subscribeCommand.Match(request) }

// messageFilter removes whole pub/sub messages from what Redis sends to a subscriber.
type messageFilter struct {
	partial []byte
}

// filter returns the frames that chunk completes, less the messages for which drop says true.
func (f *messageFilter) filter(chunk []byte, drop func() bool) []byte {
	f.partial = append(f.partial, chunk...)
	var kept []byte
	for n := frameLen(f.partial); n > 0; n = frameLen(f.partial) {
		if frame := f.partial[:n]; !messageFrame.Match(frame) || !drop() {
			kept = append(kept, frame...)
		}
		f.partial = f.partial[n:]
	}
	return kept
}

// frameLen returns the length of the RESP value at the start of buf, or 0 if it is incomplete.
func frameLen(buf []byte) int {
	line, _, complete := bytes.Cut(buf, []byte("\r\n"))
	if !complete {
		return 0
	}
	end := len(line) + 2
	count, err := strconv.Atoi(string(buf[1:max(1, len(line))]))
	if err != nil || count < 0 { // a simple value, or a null
		return end
	}
	switch buf[0] {
	case '$', '=', '!':
		if end += count + 2; end > len(buf) {
			return 0
		}
	case '%':
		count *= 2
		fallthrough
	case '*', '>', '~':
		for range count {
			n := frameLen(buf[end:])
			if n == 0 {
				return 0
			}
			end += n
		}
	}
	return end
}
