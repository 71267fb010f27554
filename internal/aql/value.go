package aql

import (
	"bytes"
	"math"
	"strconv"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/millrace-streams/millrace/internal/jsonscan"
)

type kind uint8

const (
	nullKind kind = iota
	boolKind
	naturalKind
	floatKind
	timeKind
	stringKind
	arrayKind
	objectKind
	unreadKind // a payload that no stage has looked at
	failedKind // in the slot of an aggregator that has no value; json holds the reason
)

// String gives the names that Actyx's messages use.
func (k kind) String() string {
	return [...]string{"Null", "Bool", "Number", "Number", "Timestamp", "String", "Array", "Object", "Payload", "Error"}[k]
}

// timeMark, followed by Unix microseconds, stands for a timestamp inside an array or object, where
// it must stay distinct from a number until the value leaves the query.
const timeMark = '@'

// value is an AQL value. Strings, arrays and objects stay JSON text, so indexing allocates nothing,
// size is length, and depth needs no recursion.
type value struct {
	kind     kind
	hasTimes bool   // json may contain timeMark
	bits     uint64 // of a boolean, number or timestamp
	json     []byte // nil for a computed null, boolean, number or timestamp
	from     *origin
}

func boolValue(b bool) value {
	if b {
		return value{kind: boolKind, bits: 1}
	}
	return value{kind: boolKind}
}

func timeValue(micros int64) value {
	return value{kind: timeKind, hasTimes: true, bits: uint64(micros)}
}

func stringValue(text string) value { return value{kind: stringKind, json: appendQuoted(nil, text)} }

// appendQuoted replaces whatever is not UTF-8.
func appendQuoted[T string | []byte](dst []byte, text T) []byte {
	dst, _ = jsonscan.AppendQuoted(dst, text)
	return dst
}

// unquote returns the text of a JSON string, with U+FFFD for a lone surrogate.
func unquote(json []byte) []byte {
	if len(json) >= 2 && bytes.IndexByte(json, '\\') < 0 {
		return json[1 : len(json)-1]
	}
	text, _ := jsontext.AppendUnquote(nil, json)
	return text
}

// classify reads JSON that has no space around it. It looks inside no string, array or object.
func classify(json []byte) (kind, uint64) {
	if len(json) == 0 {
		return nullKind, 0
	}
	switch json[0] {
	case '{':
		return objectKind, 0
	case '[':
		return arrayKind, 0
	case '"':
		return stringKind, 0
	case 'n':
		return nullKind, 0
	case 't':
		return boolKind, 1
	case 'f':
		return boolKind, 0
	case timeMark:
		micros, _ := strconv.ParseInt(string(json[1:]), 10, 64) // appendTo wrote it
		return timeKind, uint64(micros)
	}
	return parseNumber(json)
}

func read(json []byte) value {
	k, bits := classify(json)
	return value{kind: k, bits: bits, json: json}
}

// part reads an element or member of v.
func (v *value) part(json []byte) value {
	part := read(json)
	part.hasTimes, part.from = v.hasTimes, v.from
	return part
}

func (v *value) isNumber() bool { return v.kind == naturalKind || v.kind == floatKind }

func (v *value) float() float64 {
	if v.kind == naturalKind {
		return float64(v.bits)
	}
	return math.Float64frombits(v.bits)
}

func (v *value) mismatch(expected kind) error {
	text := v.appendText(nil)
	return problemf("`%s` is not of type %s", shorten(text), expected)
}

// appendTo appends v as JSON in which timestamps are marked.
func (v *value) appendTo(dst []byte) []byte {
	if v.json != nil {
		return append(dst, v.json...)
	}
	switch v.kind {
	case boolKind:
		return strconv.AppendBool(dst, v.bits != 0)
	case naturalKind:
		return strconv.AppendUint(dst, v.bits, 10)
	case floatKind:
		return appendFloat(dst, v.float())
	case timeKind:
		return strconv.AppendInt(append(dst, timeMark), int64(v.bits), 10)
	default:
		return append(dst, "null"...)
	}
}

// appendFloat keeps a fraction on a float that would otherwise read back as a natural.
func appendFloat(dst []byte, f float64) []byte {
	if size := math.Abs(f); size >= 1e21 || size != 0 && size < 1e-6 {
		return strconv.AppendFloat(dst, f, 'e', -1, 64)
	}
	dst = strconv.AppendFloat(dst, f, 'f', -1, 64)
	if f == math.Trunc(f) && !math.Signbit(f) {
		dst = append(dst, ".0"...)
	}
	return dst
}

// appendPlain appends v as JSON for a client, to whom a timestamp is Unix seconds.
func (v *value) appendPlain(dst []byte) []byte {
	switch {
	case v.kind == timeKind:
		return appendFloat(dst, float64(int64(v.bits))/1e6)
	case !v.hasTimes || v.json == nil:
		return v.appendTo(dst)
	}
	for json, i := v.json, 0; i < len(json); {
		end := i + 1
		switch json[i] {
		case timeMark:
			end = skipValue(json, i)
			stamp := read(json[i:end])
			dst, i = stamp.appendPlain(dst), end
		case '"':
			end = skipString(json, i)
		}
		dst, i = append(dst, json[i:end]...), end
	}
	return dst
}

// appendText appends what interpolation makes of v.
func (v *value) appendText(dst []byte) []byte {
	switch v.kind {
	case nullKind:
		return append(dst, "NULL"...)
	case boolKind:
		return append(dst, [...]string{"FALSE", "TRUE"}[v.bits]...)
	case timeKind:
		return time.UnixMicro(int64(v.bits)).UTC().AppendFormat(dst, "2006-01-02T15:04:05.000000Z")
	case stringKind:
		return append(dst, unquote(v.json)...)
	case arrayKind:
		return append(dst, "ARRAY"...)
	case objectKind:
		return append(dst, "OBJECT"...)
	default:
		return v.appendTo(dst)
	}
}
