package durable

import (
	"mime"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/stream"
)

const (
	// maxSafeInteger is the protocol's limit, taken from JavaScript.
	maxSafeInteger = 1<<53 - 1
	// maxStoredHeader bounds each header value that is kept in the index.
	maxStoredHeader = 256
)

// headerParser reads headers and keeps the first thing that is wrong with them.
type headerParser struct {
	http.Header
	err error
}

func (p *headerParser) refuse(format string, args ...any) {
	if p.err == nil {
		p.err = fault.New(fault.Invalid, format, args...)
	}
}

func (p *headerParser) has(name string) bool { return len(p.Header[name]) > 0 }

func (p *headerParser) value(name string) (string, bool) {
	values := p.Header[name]
	if len(values) > 1 {
		p.refuse("the header %s is given more than once", name)
	}
	if len(values) == 0 {
		return "", false
	}
	return values[0], true
}

// text is a header that is stored. It is empty only if it is absent.
func (p *headerParser) text(name string) string {
	value, ok := p.value(name)
	if ok && (value == "" || len(value) > maxStoredHeader || !utf8.ValidString(value)) {
		p.refuse("the header %s must be 1 to %d bytes of UTF-8", name, maxStoredHeader)
	}
	return value
}

func (p *headerParser) number(name string, limit uint64) (uint64, bool) {
	value, ok := p.value(name)
	if !ok {
		return 0, false
	}
	n, err := strconv.ParseUint(value, 10, 64)
	if err != nil || n > limit || len(value) > 1 && value[0] == '0' {
		p.refuse("the header %s must be a whole number from 0 to %d, with no sign or leading zeros", name, limit)
	}
	return n, true
}

func (p *headerParser) closed() bool { return strings.EqualFold(p.Get(headerClosed), "true") }

func (p *headerParser) producer() *stream.Producer {
	id := p.text(headerProducerID)
	epoch, hasEpoch := p.number(headerProducerEpoch, maxSafeInteger)
	seq, hasSeq := p.number(headerProducerSeq, maxSafeInteger)
	if hasID := id != ""; hasID != hasEpoch || hasID != hasSeq {
		p.refuse("send all of %s, %s and %s, or none", headerProducerID, headerProducerEpoch, headerProducerSeq)
	} else if hasID {
		return &stream.Producer{ID: id, Epoch: epoch, Seq: seq}
	}
	return nil
}

func (p *headerParser) config() stream.Config {
	c := stream.Config{ContentType: p.text("Content-Type")}
	if mediaType, _, err := mime.ParseMediaType(c.ContentType); c.ContentType != "" && (err != nil || !strings.Contains(mediaType, "/")) {
		p.refuse("the Content-Type %q is not a media type", c.ContentType)
	}
	if c.StorageClass = strings.ToLower(p.text(headerStorageClass)); c.StorageClass != "" && !stream.IsStorageClass(c.StorageClass) {
		p.refuse("the header %s must be %s or %s", headerStorageClass, stream.Standard, stream.Express)
	}
	if ttl, ok := p.number(headerTTL, stream.MaxTTL); ok {
		c.TTL = new(int64(ttl))
	}
	if value, ok := p.value(headerExpiresAt); ok {
		at, err := time.Parse(time.RFC3339, value)
		if year := at.UTC().Year(); err != nil || year < 0 || year > 9999 {
			p.refuse("the header %s must be an RFC 3339 time, such as 2030-01-02T15:04:05Z", headerExpiresAt)
		}
		c.ExpiresAt = new(at.UnixMilli())
	}
	if c.TTL != nil && c.ExpiresAt != nil {
		p.refuse("send Stream-TTL or %s, not both", headerExpiresAt)
	}
	return c
}

func (p *headerParser) fork() *stream.Fork {
	path, ok := p.value(headerForkedFrom)
	if !ok {
		if p.has(headerForkOffset) || p.has(headerForkSubOffset) {
			p.refuse("%s and %s need %s", headerForkOffset, headerForkSubOffset, headerForkedFrom)
		}
		return nil
	}
	escaped, ok := strings.CutPrefix(path, basePath)
	source, err := url.PathUnescape(escaped)
	if !ok || err != nil {
		p.refuse("the header %s must be a stream's path, such as %sorders", headerForkedFrom, basePath)
	}
	f := &stream.Fork{Source: source}
	f.Extra, _ = p.number(headerForkSubOffset, maxSafeInteger)
	switch offset, ok := p.value(headerForkOffset); {
	case !ok || offset == offsetNow:
	case offset == offsetStart:
		f.At = new(uint64)
	default:
		at, err := parseOffset(offset)
		if f.At, f.Mark = &at.Seq, at.Mark; err != nil {
			p.refuse("the header %s: %v", headerForkOffset, err)
		}
	}
	return f
}
