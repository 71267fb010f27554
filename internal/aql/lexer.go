package aql

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"
)

// lexer reads the token that the parser asks for, because what a run of characters means depends on
// its place: 2021-07-20Z is a time or a subtraction, and a-b an app id or another subtraction.
//
// The first error sticks, and moves the lexer to the end of the text, where nothing matches.
type lexer struct {
	text string
	pos  int
	err  *SyntaxError
}

func (l *lexer) rest() string { return l.text[l.pos:] }

// skip passes white space and comments, and returns where the next token starts.
func (l *lexer) skip() int {
	for {
		l.while(unicode.IsSpace)
		if !l.take("--") {
			return l.pos
		}
		l.while(func(c rune) bool { return c != '\n' && c != '\r' })
	}
}

func (l *lexer) while(wanted func(rune) bool) string {
	start := l.pos
	l.pos = len(l.text) - len(strings.TrimLeftFunc(l.rest(), wanted))
	return l.text[start:l.pos]
}

// take consumes a token that follows at once.
func (l *lexer) take(token string) bool {
	found := strings.HasPrefix(l.rest(), token)
	if found {
		l.pos += len(token)
	}
	return found
}

func (l *lexer) sees(token string) bool {
	l.skip()
	return strings.HasPrefix(l.rest(), token)
}

// accept consumes the first of the tokens that is next.
func (l *lexer) accept(tokens ...string) bool {
	l.skip()
	for _, token := range tokens {
		if l.take(token) {
			return true
		}
	}
	return false
}

func (l *lexer) require(token, expected string) {
	if !l.accept(token) {
		l.expected(expected)
	}
}

func (l *lexer) expected(what string) {
	found := "the end of the query"
	if rest := l.rest(); rest != "" {
		_, size := utf8.DecodeRuneInString(rest)
		word := len(rest) - len(strings.TrimLeftFunc(rest, isWordPart))
		found = strconv.Quote(shorten(rest[:max(size, word)]))
	}
	l.failAt(l.pos, "expected %s, found %s", what, found)
}

func (l *lexer) failAt(pos int, format string, args ...any) {
	if l.err == nil {
		before := l.text[:pos]
		l.err = &SyntaxError{
			Line:    1 + strings.Count(before, "\n"),
			Column:  1 + utf8.RuneCountInString(before[strings.LastIndexByte(before, '\n')+1:]),
			Message: fmt.Sprintf(format, args...),
		}
	}
	l.pos = len(l.text)
}

// shorten keeps users' text from swelling a message.
func shorten[T string | []byte](text T) string {
	const most = 64
	if len(text) <= most {
		return string(text)
	}
	return strings.ToValidUTF8(string(text[:most]), "") + "…"
}

func isDigit(c rune) bool { return '0' <= c && c <= '9' }

// isAlphabetic and isUpper are Unicode's derived properties, which Actyx's grammar uses. They hold more
// than letters, such as ⓐ and Ⅷ.
func isAlphabetic(c rune) bool {
	return unicode.In(c, unicode.Letter, unicode.Nl, unicode.Other_Alphabetic, unicode.Other_Lowercase, unicode.Other_Uppercase)
}

func isUpper(c rune) bool { return unicode.In(c, unicode.Upper, unicode.Other_Uppercase) }

// isSmall is true of lower case, and of the scripts that have no case.
func isSmall(c rune) bool { return isAlphabetic(c) && !isUpper(c) }

func isWordPart(c rune) bool {
	return c == '_' || isAlphabetic(c) || unicode.IsNumber(c) || unicode.IsMark(c)
}

// identifier reads "_", or a word with a small letter first or after one capital, which no
// keyword has. It returns "" if none is next.
func (l *lexer) identifier() string {
	if l.accept("_") {
		return "_"
	}
	first, size := utf8.DecodeRuneInString(l.rest())
	second, _ := utf8.DecodeRuneInString(l.rest()[size:])
	if isSmall(first) || isUpper(first) && isSmall(second) {
		return l.while(isWordPart)
	}
	return ""
}

// quoted reads a string, in which the delimiter is written twice.
func (l *lexer) quoted() (string, bool) {
	start := l.skip()
	if !l.accept("'", `"`) {
		return "", false
	}
	quote := l.text[start:l.pos]
	for {
		end := strings.Index(l.rest(), quote)
		if end < 0 {
			l.failAt(start, "expected a closing %s for the string that starts here", quote)
			return "", true
		}
		l.pos += end + 1
		if !l.take(quote) {
			return strings.ReplaceAll(l.text[start+1:l.pos-1], quote+quote, quote), true
		}
	}
}

func (l *lexer) natural(expected string) uint64 {
	start := l.skip()
	digits := l.while(isDigit)
	n, err := strconv.ParseUint(digits, 10, 64)
	if digits == "" {
		l.expected(expected)
	} else if err != nil {
		l.failAt(start, "expected a number below 2^64")
	}
	return n
}

// match consumes what an anchored pattern finds, and returns its groups.
func (l *lexer) match(pattern *regexp.Regexp) []string {
	groups := pattern.FindStringSubmatch(l.rest())
	if groups != nil {
		l.pos += len(groups[0])
	}
	return groups
}

var (
	numberPattern    = regexp.MustCompile(`^-?\d+(?:\.\d+)?`)
	timePattern      = regexp.MustCompile(`^(\d{4}-\d\d-\d\d)(?:T(\d\d:\d\d)(:\d\d(?:\.(?:\d{3}){1,3})?)?)?(Z|[+-](?:[01]\d|2[0-3]):[0-5]\d)`)
	datePattern      = regexp.MustCompile(`^\d{4}-\d`)
	agoPattern       = regexp.MustCompile(`^(\d+)([smhDWMY])\s+ago`)
	streamPattern    = regexp.MustCompile(fmt.Sprintf(`^[./0-9A-Za-z]{%d}-`, nodeIDLength))
	appIDPattern     = regexp.MustCompile(`^[-0-9a-z]+(?:\.[-0-9a-z]+)*`)
	codePointPattern = regexp.MustCompile(`^U\+([0-9a-fA-F]{1,6})\}`)
)

func (l *lexer) number() (value, bool) {
	start := l.skip()
	groups := l.match(numberPattern)
	if groups == nil {
		return value{}, false
	}
	var v value
	v.kind, v.bits = parseNumber([]byte(groups[0]))
	if math.IsInf(v.float(), 0) {
		l.failAt(start, "expected a number that fits 64-bit floating point")
	}
	return v, true
}

// time reads an ISO 8601 time with a zone, as Unix microseconds.
func (l *lexer) time() int64 {
	start := l.skip()
	groups := l.match(timePattern)
	if groups == nil {
		l.expected("a time with a zone, such as 2021-07-20Z or 2021-07-20T09:53:07.462+02:00")
		return 0
	}
	clock := groups[2] + groups[3]
	clock += "00:00:00"[min(len(clock), len("00:00:00")):]
	t, err := time.Parse(time.RFC3339, groups[1]+"T"+clock+groups[4])
	if err != nil {
		l.failAt(start, "expected a date and time that exist, found %s", groups[0])
	}
	return t.UnixMicro()
}

// unitMicros has Actyx's lengths: a month is a mean lunar one, and a year a tropical one.
var unitMicros = map[string]int64{
	"s": 1e6, "m": 60e6, "h": 3600e6, "D": 86400e6, "W": 7 * 86400e6, "M": 2_551_442_876_908, "Y": 31_556_925_250_733,
}

// timeOrAgo also reads a time such as "90m ago", which goes back no further than 1970.
func (l *lexer) timeOrAgo(now int64) int64 {
	l.skip()
	groups := l.match(agoPattern)
	if groups == nil {
		return l.time()
	}
	unit := unitMicros[groups[2]]
	count, err := strconv.ParseInt(groups[1], 10, 64)
	if err != nil || count > now/unit {
		return 0
	}
	return now - count*unit
}

// key reads <lamport> or <lamport>/<stream id>.
func (l *lexer) key() Key {
	key := Key{Lamport: l.natural("an event key, such as 12 or 12/<stream id>"), Stream: ZeroStream}
	if !l.accept("/") {
		return key
	}
	l.skip()
	node := l.match(streamPattern)
	if node == nil {
		l.expected("a stream id: 43 characters, a dash and a number")
		return key
	}
	key.Stream = node[0] + strconv.FormatUint(l.natural("a stream number"), 10)
	return key
}
