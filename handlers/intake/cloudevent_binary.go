package intake

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/jsonscan"
)

// javaScriptDefault is what the JavaScript SDK sends for an event without datacontenttype, even with bare text or bytes.
const javaScriptDefault = "application/json; charset=utf-8"

var (
	quotedString  = regexp.MustCompile(`^"(?:[^"\\]|\\.)*"$`)
	quotedPair    = regexp.MustCompile(`\\(.)`)
	percentEscape = regexp.MustCompile(`%[0-9A-Fa-f]{2}`)
)

// parseBinary reads a request of the binary mode: attributes in headers, and the data as the body.
func parseBinary(h http.Header, body []byte) (*cloudEvent, error) {
	e := new(cloudEvent)
	for _, header := range slices.Sorted(maps.Keys(h)) {
		name, ok := strings.CutPrefix(strings.ToLower(header), attributePrefix)
		if !ok {
			continue
		}
		for _, value := range h[header] {
			text := decodeHeader(value)
			if !utf8.ValidString(text) {
				return nil, fault.New(fault.Invalid, "The header ce-%.140s has percent escapes that are not UTF-8", name)
			}
			if err := e.set(name, attribute{text: text}); err != nil {
				return nil, err
			}
		}
	}
	// A sender must not use ce-datacontenttype. One that does means it more than its HTTP client's default.
	if _, set := e.attributes[dataContentType]; !set && h.Get("Content-Type") != "" {
		if err := e.set(dataContentType, attribute{text: headerText(h.Get("Content-Type"))}); err != nil {
			return nil, err
		}
	}
	if err := e.check(); err != nil {
		return nil, err
	}
	return e, e.setContent(body)
}

// decodeHeader leaves a % that starts no escape as it is, since several SDKs encode nothing.
func decodeHeader(value string) string {
	if value = headerText(value); quotedString.MatchString(value) {
		value = quotedPair.ReplaceAllString(value[1:len(value)-1], "$1")
	}
	return percentEscape.ReplaceAllStringFunc(value, func(escape string) string {
		b, _ := hex.DecodeString(escape[1:])
		return string(b)
	})
}

// headerText takes bytes that are not UTF-8 as Latin-1, in which Python and Node write headers.
func headerText(value string) string {
	if utf8.ValidString(value) {
		return value
	}
	text := make([]rune, len(value))
	for i := range len(value) {
		text[i] = rune(value[i])
	}
	return string(text)
}

// setContent gives bytes the form that they would have in the JSON format.
func (e *cloudEvent) setContent(content []byte) error {
	if err := checkDataSize(len(content)); err != nil || len(content) == 0 {
		return err
	}
	contentType := e.get(dataContentType)
	isText := declaresText(contentType)
	if declaresJSON(contentType) {
		value := bytes.Trim(jsonscan.TrimBOM(content), " \t\r\n")
		switch err := jsonscan.Check(value); {
		case err == nil:
			e.data = value
			return nil
		case contentType == javaScriptDefault && !bytes.HasPrefix(value, []byte("{")) && !bytes.HasPrefix(value, []byte("[")):
			isText = true
		case contentType != "":
			return fault.New(fault.Invalid, "The Content-Type says that the data is JSON, and it is %s", fault.Of(err).Message)
		}
	}
	if isText && utf8.Valid(content) {
		e.data, _ = jsonscan.AppendQuoted(nil, content)
	} else {
		e.data, e.base64 = append(base64.StdEncoding.AppendEncode([]byte{'"'}, content), '"'), true
	}
	return nil
}
