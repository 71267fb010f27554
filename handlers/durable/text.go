package durable

import (
	"context"
	"errors"
	"slices"
	"unicode/utf8"

	"github.com/millrace-streams/millrace/internal/stream"
)

// maxLookBack is how many records are searched for the start of a character.
const maxLookBack = 64

// wholeCharacters cuts the text of a page that starts at seq so that it can be decoded alone, as every event is.
// An append may end inside a character, or between CR and LF. held is the unfinished character at the page's end.
func wholeCharacters(ctx context.Context, v *stream.View, seq uint64, text []byte) (whole []byte, held string, err error) {
	if len(text) > 0 && (text[0] == '\n' || !utf8.RuneStart(text[0])) {
		before, err := bytesBefore(ctx, v, seq)
		if err != nil {
			return nil, "", err
		}
		text = continueText(before, text)
	}
	end := len(text) - unfinished(text)
	return text[:end], string(text[end:]), nil
}

// continueText adds the start of a character that began before the text, or drops the LF of a line break that did.
func continueText(before, text []byte) []byte {
	switch n := unfinished(before); {
	case text[0] == '\n' && len(before) > 0 && before[len(before)-1] == '\r':
		return text[1:]
	case text[0] != '\n' && n > 0:
		return slices.Concat(before[len(before)-n:], text)
	}
	return text
}

// bytesBefore returns the last bytes before record seq, back to the start of a character.
func bytesBefore(ctx context.Context, v *stream.View, seq uint64) (last []byte, err error) {
	for oldest := max(v.Start, seq-min(seq, maxLookBack)); seq > oldest; seq-- {
		s := v.Scan(stream.Range{From: seq - 1, To: seq})
		if s.Next(ctx) {
			body := s.Record().Body
			last = slices.Concat(body[max(0, len(body)-utf8.UTFMax):], last)
		} else if err := s.Err(); err != nil && !isDamage(err) && !errors.Is(err, stream.ErrTrimmed) {
			return nil, err
		} else if err != nil {
			return nil, nil //nolint:nilerr // the records after one that is gone must stay readable
		}
		if len(last) >= utf8.UTFMax || slices.ContainsFunc(last, utf8.RuneStart) {
			break
		}
	}
	return last, nil
}

// unfinished returns how many bytes at the end of text begin a character and do not complete it.
func unfinished(text []byte) int {
	for n := 1; n < utf8.UTFMax && n <= len(text); n++ {
		if end := text[len(text)-n:]; utf8.RuneStart(end[0]) {
			if utf8.FullRune(end) {
				return 0
			}
			return n
		}
	}
	return 0
}
