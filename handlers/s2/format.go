package s2

import (
	"net/http"
	"strings"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/segment"
)

// A batch, appended or read, holds at most this many records and metered bytes.
const (
	maxBatchRecords = 1000
	maxBatchBytes   = 1 << 20
)

// meteredOverhead is the metered size of an empty record.
const meteredOverhead = 8

// meteredSize is the size by which S2 limits batches and reads. Headers are stored and shown as sent.
func meteredSize(r *segment.Record) int {
	size := meteredOverhead + len(r.Body)
	for name, value := range r.Headers.All() {
		size += 2 + len(name) + len(value)
	}
	return size
}

// format is how JSON carries bodies, header names and header values.
type format int

const (
	rawFormat format = iota // as text
	base64Format
)

// formatOf reads S2-Format, whose default depends on the dialect.
func formatOf(c *handlers.Call) (format, error) {
	sent := c.R.Header["S2-Format"]
	if len(sent) == 0 && dialectOf(c) == sdkDialect {
		return rawFormat, nil
	}
	if len(sent) == 0 {
		return base64Format, nil
	}
	name := strings.Join(sent, ",")
	switch name {
	case "raw", "utf8", "json": // the json names are those of S2's older clients
		return rawFormat, nil
	case "base64", "json-binsafe":
		return base64Format, nil
	}
	return 0, badHeader.errorf("the header S2-Format must be raw, utf8 or base64, not %.40q", name)
}

// media is the content type of a request or a response.
type media string

const (
	jsonMedia  media = "application/json"
	protoMedia media = "application/protobuf"
	sseMedia   media = "text/event-stream"
	s2sMedia   media = "s2s/proto"
)

// requestMedia is that of the request's body. An unknown one is taken for JSON.
func requestMedia(h http.Header) media { return firstKnownMedia(h["Content-Type"]) }

// responseMedia is the one to answer in. Either header can ask for an S2S session.
func responseMedia(h http.Header) media {
	if requestMedia(h) == s2sMedia {
		return s2sMedia
	}
	return firstKnownMedia(h["Accept"])
}

func firstKnownMedia(header []string) media {
	for offer := range strings.SplitSeq(strings.Join(header, ","), ",") {
		name, _, _ := strings.Cut(offer, ";")
		switch m := media(strings.ToLower(strings.TrimSpace(name))); m {
		case jsonMedia, protoMedia, sseMedia, s2sMedia:
			return m
		case "application/x-protobuf":
			return protoMedia
		}
	}
	return jsonMedia
}
