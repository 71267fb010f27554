package intake

import (
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"maps"
	"mime"
	"regexp"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/millrace-streams/millrace/internal/event"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/isotime"
	"github.com/millrace-streams/millrace/internal/jsonscan"
	"github.com/millrace-streams/millrace/internal/stream"
)

const (
	maxAttributes = 128
	// maxAttributesSize is of all names and values, in bytes. CloudEvents asks consumers to take events of 64 KB.
	maxAttributesSize = 64 << 10

	specVersion     = "specversion"
	dataContentType = "datacontenttype"
)

// attributeName is wider than the standard's lower-case letters and digits, which several SDKs do not enforce.
var attributeName = regexp.MustCompile(`^[A-Za-z0-9_.-]{1,128}$`)

// attribute is a value in its canonical text.
type attribute struct {
	text string
	// literal says that text is JSON, such as 5 or true, and was not sent as a string.
	literal bool
}

// cloudEvent is an event of any mode, in the terms of the JSON format.
type cloudEvent struct {
	attributes map[string]attribute
	size       int
	// data is one JSON value, or nil if the event has none.
	data []byte
	// base64 says that data is a string which encodes bytes.
	base64 bool
}

func (e *cloudEvent) get(name string) string { return e.attributes[name].text }

func (e *cloudEvent) set(name string, a attribute) error {
	if had, repeated := e.attributes[name]; repeated && had != a {
		return fault.New(fault.Invalid, "The attribute %s is given more than once", name)
	}
	switch e.size += len(name) + len(a.text); {
	case !attributeName.MatchString(name) || name == "data" || name == "data_base64":
		return fault.New(fault.Invalid, "%.140q cannot be the name of an attribute; use up to 128 lower-case letters and digits", name)
	case len(e.attributes) == maxAttributes || e.size > maxAttributesSize:
		return fault.New(fault.Invalid, "An event may have at most %d attributes, of %d bytes in all", maxAttributes, maxAttributesSize)
	case e.attributes == nil:
		e.attributes = map[string]attribute{}
	}
	e.attributes[name] = a
	return nil
}

// check refuses what is no CloudEvent, and respells the time as RFC 3339.
func (e *cloudEvent) check() error {
	for _, name := range [...]string{specVersion, "id", "source", "type", "time", "subject", "dataschema", dataContentType} {
		if e.attributes[name].literal {
			return fault.New(fault.Invalid, "The attribute %s must be a string", name)
		}
	}
	for _, name := range [...]string{specVersion, "id", "source", "type"} {
		if e.get(name) == "" {
			return fault.New(fault.Invalid, "Missing required attribute: %s", name)
		}
	}
	switch version := e.get(specVersion); {
	case version != "1.0" && version != "0.3":
		return fault.New(fault.Invalid, "The attribute specversion must be 1.0 or 0.3, not %.40q", version)
	case utf8.RuneCountInString(e.get("type")) > maxTextLength:
		return fault.New(fault.Invalid, "The attribute type must be a string of 1 to %d characters", maxTextLength)
	}
	if sent, ok := e.attributes["time"]; ok {
		_, text, err := isotime.Parse(sent.text)
		if err != nil {
			return fault.New(fault.Invalid, "The attribute time %v", err)
		}
		e.attributes["time"] = attribute{text: text}
	}
	return nil
}

func checkDataSize(size int) error {
	if size > event.MaxDataSize {
		return fault.New(fault.Invalid, "The data is %d bytes, and the limit is %d", size, event.MaxDataSize)
	}
	return nil
}

// key has the length of the source, so that no two pairs run together into one key.
func (e *cloudEvent) key() string {
	return fmt.Sprintf("cloudevent:%d:%s%s", len(e.get("source")), e.get("source"), e.get("id"))
}

// digest is the same for the same event in every mode.
func (e *cloudEvent) digest() [sha256.Size]byte {
	var normal []byte
	for _, name := range slices.Sorted(maps.Keys(e.attributes)) {
		switch text := e.get(name); name {
		case "traceparent", "tracestate": // each delivery may have a span of its own
		case dataContentType:
		case "time":
			instant, _, _ := isotime.Parse(text)
			normal = fmt.Appendf(normal, "%s %s\n", name, instant.UTC().Format(time.RFC3339Nano))
		default:
			normal = fmt.Appendf(normal, "%s %q\n", name, text)
		}
	}
	mediaType := stream.MediaType(e.get(dataContentType))
	if mediaType == stream.JSON {
		mediaType = "" // which implies it
	}
	return sha256.Sum256(fmt.Appendf(normal, "%q %x", mediaType, e.dataDigest()))
}

// dataDigest stands for the bytes that the binary mode would send, or for their value if they are JSON.
func (e *cloudEvent) dataDigest() [sha256.Size]byte {
	if e.data == nil || string(e.data) == "null" {
		return sha256.Sum256(nil)
	}
	content, isJSON := e.data, declaresJSON(e.get(dataContentType))
	switch text, isText := jsonscan.Unquote(e.data); {
	case e.base64:
		content, _ = decodeBase64(text)
	case isText && !isJSON:
		content = text
	}
	if isJSON && string(content) == "null" {
		return sha256.Sum256(nil)
	} else if isJSON && jsonscan.Check(content) == nil {
		return jsonscan.Digest(content)
	}
	return sha256.Sum256(content)
}

// decodeBase64 takes text with or without padding.
func decodeBase64(text []byte) ([]byte, error) {
	return base64.RawStdEncoding.DecodeString(strings.TrimRight(string(text), "=\r\n"))
}

// declaresJSON is also true for no content type.
func declaresJSON(contentType string) bool {
	mediaType := stream.MediaType(contentType)
	return mediaType == "" || strings.HasSuffix(mediaType, "/json") || strings.HasSuffix(mediaType, "+json")
}

// declaresText reports whether content of this type can be a JSON string, if it is valid UTF-8.
func declaresText(contentType string) bool {
	mediaType := stream.MediaType(contentType)
	return declaresUTF8(contentType) && (strings.HasPrefix(mediaType, "text/") || mediaType == "application/x-www-form-urlencoded" ||
		strings.HasSuffix(mediaType, "/xml") || strings.HasSuffix(mediaType, "+xml"))
}

// declaresUTF8 is also true for no charset.
func declaresUTF8(contentType string) bool {
	_, parameters, _ := mime.ParseMediaType(contentType)
	return slices.Contains([]string{"", "utf-8", "utf8", "us-ascii"}, strings.ToLower(parameters["charset"]))
}
