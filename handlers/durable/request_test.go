package durable

import (
	"encoding/json"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/stream"
)

type parsedHeaders struct {
	Config   stream.Config
	Producer *stream.Producer
	Fork     *stream.Fork
	Seq      string
}

// parseHeaders takes lines of the form "Name: value".
func parseHeaders(lines ...string) (parsedHeaders, error) {
	p := headerParser{Header: http.Header{}}
	for _, line := range lines {
		name, value, _ := strings.Cut(line, ": ")
		p.Add(name, value)
	}
	parsed := parsedHeaders{p.config(), p.producer(), p.fork(), p.text(headerSeq)}
	return parsed, p.err
}

func TestWellFormedHeadersAreReadExactly(t *testing.T) {
	safe, text := rapid.Uint64Max(maxSafeInteger), rapid.StringN(1, -1, maxStoredHeader)
	decimal := func(n uint64) string { return strconv.FormatUint(n, 10) }
	rapid.Check(t, func(t *rapid.T) {
		want := parsedHeaders{
			Config:   stream.Config{ContentType: rapid.StringMatching(`[a-zA-Z]{1,9}/[a-z+.]{1,9}(; charset=utf-8)?`).Draw(t, "type")},
			Producer: &stream.Producer{ID: text.Draw(t, "id"), Epoch: safe.Draw(t, "epoch"), Seq: safe.Draw(t, "seq")},
			Fork:     &stream.Fork{Source: text.Draw(t, "source"), At: new(safe.Draw(t, "at")), Extra: safe.Draw(t, "extra")},
			Seq:      text.Draw(t, "writer seq"),
		}
		var expiry string
		if rapid.Bool().Draw(t, "sliding") {
			want.Config.TTL = new(rapid.Int64Range(0, stream.MaxTTL).Draw(t, "ttl"))
			expiry = "Stream-TTL: " + decimal(uint64(*want.Config.TTL))
		} else {
			want.Config.ExpiresAt = new(rapid.Int64Range(-1e12, 1e14).Draw(t, "expires"))
			zone := time.FixedZone("", 900*rapid.IntRange(-48, 56).Draw(t, "zone"))
			expiry = "Stream-Expires-At: " + time.UnixMilli(*want.Config.ExpiresAt).In(zone).Format(time.RFC3339Nano)
		}
		got, err := parseHeaders(expiry, "Content-Type: "+want.Config.ContentType, "Stream-Seq: "+want.Seq,
			"Producer-Id: "+want.Producer.ID, "Producer-Epoch: "+decimal(want.Producer.Epoch), "Producer-Seq: "+decimal(want.Producer.Seq),
			"Stream-Forked-From: "+basePath+url.PathEscape(want.Fork.Source),
			"Stream-Fork-Offset: "+offset{Place: stream.Place{Seq: *want.Fork.At}}.String(), "Stream-Fork-Sub-Offset: "+decimal(want.Fork.Extra))
		require.NoError(t, err)
		require.Equal(t, want, got)
	})
}

// The first header of each is the one that the error must name.
var malformedHeaders = []string{
	"Stream-TTL: ", "Stream-TTL: +1", "Stream-TTL: -1", "Stream-TTL: 01", "Stream-TTL: 1.0", "Stream-TTL: 1e3", "Stream-TTL: 3153600001",
	"Stream-TTL: 1\nStream-TTL: 1",
	"Stream-Expires-At: tomorrow", "Stream-Expires-At: 9999-12-31T23:59:59-01:00", "Stream-Expires-At: 2030-01-01T00:00:00Z\nStream-TTL: 1",
	"Content-Type: json", "Content-Type: a/b; c", "Content-Type: a/" + strings.Repeat("b", maxStoredHeader),
	"Stream-Seq: ", "Stream-Seq: \xff",
	"Producer-Id: p", "Producer-Seq: 0\nProducer-Epoch: 0", "Producer-Seq: 9007199254740992\nProducer-Id: p\nProducer-Epoch: 0",
	"Stream-Forked-From: orders", "Stream-Forked-From: /v1/stream/%zz", "Stream-Fork-Offset: -1", "Stream-Fork-Sub-Offset: 1",
	"Stream-Fork-Offset: 7\nStream-Forked-From: /v1/stream/a",
}

func TestMalformedHeaderIsNamed(t *testing.T) {
	for _, headers := range malformedHeaders {
		_, err := parseHeaders(strings.Split(headers, "\n")...)
		require.True(t, fault.Is(err, fault.Invalid), "%q gave %v", headers, err)
		name, _, _ := strings.Cut(headers, ":")
		require.Contains(t, strings.ToLower(err.Error()), strings.ToLower(name))
	}
}

func FuzzHeaders(f *testing.F) {
	f.Add("Content-Type: text/plain\nStream-TTL: 5\nProducer-Id: p\nProducer-Epoch: 1\nProducer-Seq: 2\nStream-Seq: a")
	f.Add("Stream-Expires-At: 2030-01-01T00:00:00.5+02:00\nStream-Forked-From: /v1/stream/a%2Fb\nStream-Fork-Offset: now")
	for _, headers := range malformedHeaders {
		f.Add(headers)
	}
	f.Fuzz(func(t *testing.T, headers string) {
		got, err := parseHeaders(strings.Split(headers, "\n")...)
		if err != nil {
			require.True(t, fault.Is(err, fault.Invalid))
			return
		}
		require.False(t, got.Config.TTL != nil && got.Config.ExpiresAt != nil)
		// The index keeps these as JSON, and compares them with what a retry sends.
		got.Fork = nil
		stored, err := json.Marshal(got)
		require.NoError(t, err)
		var loaded parsedHeaders
		require.NoError(t, json.Unmarshal(stored, &loaded))
		require.Equal(t, got, loaded)
	})
}
