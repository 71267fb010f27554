package event

import (
	"regexp"
	"strings"
	"unicode"
)

// MaxDataSize bounds an event's payload, in bytes.
const MaxDataSize = 1 << 20

// TypePattern is what the type of a published event must match.
const TypePattern = `^[a-z][a-z0-9_.]{1,127}$`

const maxTypeSize = 128

// ValidType matches TypePattern, by hand because it runs for every event.
func ValidType(name []byte) bool {
	for i, c := range name {
		if letter := 'a' <= c && c <= 'z'; !letter && (i == 0 || c != '_' && c != '.' && (c < '0' || c > '9')) {
			return false
		}
	}
	return 2 <= len(name) && len(name) <= maxTypeSize
}

var (
	wordStart  = regexp.MustCompile(`([a-z0-9])([A-Z])`)
	notAllowed = regexp.MustCompile(`[^a-z0-9_.]+`)
)

// SuggestType returns a valid type that is close to name, if there is one.
func SuggestType(name string) (string, bool) {
	name = strings.ToLower(wordStart.ReplaceAllString(name, "${1}_${2}"))
	name = strings.TrimLeftFunc(notAllowed.ReplaceAllString(name, "_"), func(r rune) bool { return !unicode.IsLetter(r) })
	name = strings.TrimRight(name[:min(len(name), maxTypeSize)], "_")
	return name, ValidType([]byte(name))
}
