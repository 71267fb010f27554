// Package isotime reads the ISO 8601 times that clients send, and writes the one form that the APIs answer with.
package isotime

import (
	"cmp"
	"errors"
	"regexp"
	"strings"
	"time"
)

// The reasons that a text is not a time. Each reads on from the name of the field.
var (
	ErrNoZone    = errors.New("has no time zone; add Z for UTC, or an offset such as +02:00")
	ErrMalformed = errors.New("is not an ISO 8601 date and time, such as 2026-03-14T10:23:45Z")
)

// A space in place of the offset's sign is a + that a query string turned into one.
var shape = regexp.MustCompile(`^(\d{4})-?(\d\d)-?(\d\d)(?:[Tt ](\d\d):?(\d\d)(?::?(\d\d)(?:[.,](\d{1,30}))?)?(?:([Zz])|([-+ ])(\d\d)(?::?(\d\d))?)?)?$`)

// Parse returns the time and its RFC 3339 text, which is text itself if that is RFC 3339 already.
func Parse(text string) (time.Time, string, error) {
	if n := len(text); n >= len("2006-01-02T15:04:05Z") && n <= len("2006-01-02T15:04:05.000000000Z") &&
		text[n-1] == 'Z' && text[13] == ':' && text[19] != ',' {
		if t, err := time.Parse(time.RFC3339, text); err == nil {
			return t, text, nil // the usual case, without the regular expression
		}
	}
	m := shape.FindStringSubmatch(text)
	if m == nil {
		return time.Time{}, "", ErrMalformed
	}
	fraction, zone := m[7], "Z"
	if fraction != "" {
		fraction = "." + fraction
	}
	if m[9] != "" {
		zone = strings.Replace(m[9], " ", "+", 1) + m[10] + ":" + cmp.Or(m[11], "00")
	}
	text = m[1] + "-" + m[2] + "-" + m[3] + "T" + cmp.Or(m[4], "00") + ":" + cmp.Or(m[5], "00") + ":" + cmp.Or(m[6], "00") + fraction + zone
	t, err := time.Parse(time.RFC3339, text)
	switch {
	case err != nil || m[10] > "23" || m[11] > "59":
		return time.Time{}, "", ErrMalformed
	case m[8] == "" && m[9] == "":
		return time.Time{}, "", ErrNoZone
	}
	return t, text, nil
}

// lastMillis is the end of the year 9999, past which there is no RFC 3339 form.
const lastMillis = 253402300799999

// AppendMillis appends a time in Unix milliseconds as UTC, with three decimals.
func AppendMillis(dst []byte, millis uint64) []byte {
	return time.UnixMilli(int64(min(millis, lastMillis))).UTC().AppendFormat(dst, "2006-01-02T15:04:05.000Z")
}

// Format is AppendMillis for one time.
func Format(t time.Time) string { return string(AppendMillis(nil, uint64(max(t.UnixMilli(), 0)))) }
