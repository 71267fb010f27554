package intake

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/stream"
)

// readBack is the event in the JSON format, after it was stored.
func readBack(t require.TestingT, e *cloudEvent) []byte {
	r := e.record(&stream.Config{Partitions: 4})
	require.True(t, json.Valid(r.Body))
	stored, ok := storedCloudEvent(r.Headers, r.Body)
	require.True(t, ok)
	require.Equal(t, e.digest(), stored.digest())
	return stored.appendJSON(nil)
}

func TestACloudEventIsTheSameInEveryMode(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		text := rapid.StringN(1, 40, -1)
		sent := map[string]any{specVersion: "1.0", "id": text.Draw(t, "id"), "source": text.Draw(t, "source"), "type": text.Draw(t, "type")}
		values := rapid.OneOf(rapid.String().AsAny(), rapid.Int32().AsAny(), rapid.Bool().AsAny())
		for name, value := range rapid.MapOfN(rapid.StringMatching(`x[a-z0-9]{0,9}|partitionkey`), values, 0, 5).Draw(t, "extensions") {
			sent[name] = value
		}
		h := http.Header{}
		for name, value := range sent {
			h.Set("ce-"+name, url.PathEscape(fmt.Sprint(value)))
		}
		var content []byte
		switch contentType := rapid.SampledFrom([]string{"", "application/ld+json", "text/plain", "image/png"}).Draw(t, "content type"); contentType {
		case "":
		case "application/ld+json":
			sent[dataContentType], sent["data"] = contentType, values.Draw(t, "value")
			content, _ = json.Marshal(sent["data"])
		case "text/plain":
			content = []byte(text.Draw(t, "text"))
			sent[dataContentType], sent["data"] = contentType, string(content)
		default:
			content = rapid.SliceOfN(rapid.Byte(), 1, 40).Draw(t, "bytes")
			sent[dataContentType], sent["data_base64"] = contentType, base64.StdEncoding.EncodeToString(content)
		}
		if contentType, ok := sent[dataContentType].(string); ok {
			h.Set("Content-Type", contentType)
		}
		body, err := json.Marshal(sent)
		require.NoError(t, err)

		structured, err := parseStructured(body)
		require.NoError(t, err)
		require.JSONEq(t, string(body), string(readBack(t, structured)))
		binary, err := parseBinary(h, content)
		require.NoError(t, err)
		batch, err := parseBatch(fmt.Appendf(nil, "[%s]", readBack(t, binary)))
		require.NoError(t, err)
		for _, other := range []*cloudEvent{binary, batch[0]} {
			require.Equal(t, structured.key(), other.key())
			require.Equal(t, structured.digest(), other.digest())
		}
		require.NoError(t, binary.set("subject", attribute{text: "another"}))
		require.NotEqual(t, structured.digest(), binary.digest())
	})
}

func TestHeaderValuesAreDecodedOnce(t *testing.T) {
	for sent, want := range map[string]string{
		"Euro%20%E2%82%ac": "Euro €", "100%": "100%", "%2541": "%41", "a+b": "a+b", `"a \"b\" %41"`: `a "b" A`,
		`"a" and "b"`: `"a" and "b"`, "caf\xe9": "café", "café": "café",
	} {
		require.Equal(t, want, decodeHeader(sent))
	}
}

func FuzzParseCloudEvents(f *testing.F) {
	const required = `"specversion":"1.0","id":"1","source":"s","type":"t"`
	for _, seed := range []string{``, `[`, `[{` + required + `}]`, `{` + required + `,"data_base64":"AA","n":[1]}`, `{` + required + `,"data":"\ud800"}`} {
		f.Add([]byte(seed), "x", "%C0%A0", "text/plain")
		f.Add([]byte(seed), "time", "20260314T1023Z", "")
	}
	f.Fuzz(func(t *testing.T, body []byte, name, value, contentType string) {
		check := func(err error, events ...*cloudEvent) {
			if err != nil {
				require.True(t, fault.Is(err, fault.Invalid), "%v", err)
				return
			}
			for _, e := range events {
				require.True(t, json.Valid(readBack(t, e)))
			}
		}
		e, err := parseStructured(body)
		check(err, e)
		events, err := parseBatch(body)
		check(err, events...)
		e, err = parseBinary(http.Header{
			"Ce-Specversion": {"1.0"}, "Ce-Id": {"1"}, "Ce-Source": {"s"}, "Ce-Type": {"t"}, "Ce-" + name: {value}, "Content-Type": {contentType},
		}, body)
		check(err, e)
	})
}
