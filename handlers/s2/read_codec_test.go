package s2

import (
	"bytes"
	"encoding/json"
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/testing/protopack"
	"pgregory.net/rapid"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/stream"
	"github.com/millrace-streams/millrace/segment"
)

// writeBatch also checks that a record and the batch's end stay within the memory that was reserved.
func writeBatch(t require.TestingT, codec batchCodec, records []stream.Record, tail position) []byte {
	var buf handlers.Buffer
	require.NoError(t, codec.begin(&buf))
	reserved := cap(buf.Bytes)
	buf.Reserve = func(n int) error { reserved += n; return nil }
	for i := range records {
		require.NoError(t, codec.add(&buf, &records[i]))
	}
	require.NoError(t, codec.end(&buf, &tail))
	require.Equal(t, reserved, cap(buf.Bytes))
	return buf.Bytes
}

type shownRecord[Text any] struct {
	position
	Headers [][2]Text
	Body    Text
}

func requireJSONBatch[Text ~string | ~[]byte](t require.TestingT, f format, records []stream.Record, tail position, shown func([]byte) string) {
	encoded := writeBatch(t, jsonBatch{f}, records, tail)
	require.False(t, bytes.ContainsAny(encoded, "\r\n"), "it must be one line of an SSE event")
	var got struct {
		Records []shownRecord[Text]
		Tail    position
	}
	require.NoError(t, json.Unmarshal(encoded, &got))
	require.Equal(t, tail, got.Tail)
	require.Len(t, got.Records, len(records))
	for i, r := range records {
		require.Equal(t, position{r.Seq, r.Time}, got.Records[i].position)
		want, have := []string{shown(r.Body)}, []string{string(got.Records[i].Body)}
		for name, value := range r.Headers.All() {
			want = append(want, shown(name), shown(value))
		}
		for _, h := range got.Records[i].Headers {
			have = append(have, string(h[0]), string(h[1]))
		}
		require.Equal(t, want, have)
	}
}

// packed builds a message with protobuf's own test encoder, from the values of the fields 1, 2 and so on.
func packed(fields ...any) (m protopack.Message) {
	for i, field := range fields {
		tag := protopack.Tag{Number: protopack.Number(i + 1), Type: protopack.BytesType}
		switch v := field.(type) {
		case uint64:
			if tag.Type = protopack.VarintType; v != 0 {
				m = append(m, tag, protopack.Uvarint(v))
			}
		case []byte:
			if len(v) > 0 {
				m = append(m, tag, protopack.Bytes(v))
			}
		case []protopack.Message:
			for _, inner := range v {
				m = append(m, tag, protopack.LengthPrefix(inner))
			}
		}
	}
	return m
}

func requireCodecsAgree(t require.TestingT, records []stream.Record, tail position) {
	requireJSONBatch[[]byte](t, base64Format, records, tail, func(b []byte) string { return string(b) })
	requireJSONBatch[string](t, rawFormat, records, tail, func(b []byte) string { return string(bytes.Runes(b)) })

	var messages []protopack.Message
	for _, r := range records {
		var headers []protopack.Message
		for name, value := range r.Headers.All() {
			headers = append(headers, packed(name, value))
		}
		messages = append(messages, packed(r.Seq, r.Time, headers, r.Body))
	}
	want := packed(messages, []protopack.Message{packed(tail.SeqNum, tail.Timestamp)}).Marshal()
	require.Equal(t, want, writeBatch(t, protoBatch{}, records, tail))
	require.Equal(t, want, writeBatch(t, framedBatch{}, records, tail)[frameHeaderSize:])
}

func TestBatchesReadBackInEveryCodec(t *testing.T) {
	text := rapid.Custom(func(t *rapid.T) []byte {
		return bytes.Repeat(rapid.SliceOfN(rapid.Byte(), 0, 8).Draw(t, "bytes"), rapid.SampledFrom([]int{1, 1, 40, 1500}).Draw(t, "times"))
	})
	record := rapid.Custom(func(t *rapid.T) stream.Record {
		r := stream.Record{Seq: rapid.Uint64().Draw(t, "seq"), Time: rapid.Uint64().Draw(t, "time"), Body: text.Draw(t, "body")}
		for range rapid.IntRange(0, 3).Draw(t, "headers") {
			r.Headers = segment.AddHeader(r.Headers, text.Draw(t, "name"), text.Draw(t, "value"))
		}
		return r
	})
	rapid.Check(t, func(t *rapid.T) {
		requireCodecsAgree(t, rapid.SliceOfN(record, 1, 4).Draw(t, "records"), position{rapid.Uint64().Draw(t, "next"), rapid.Uint64().Draw(t, "last")})
	})
}

func FuzzBatchCodecs(f *testing.F) {
	f.Add(uint64(0), []byte{}, []byte{})
	f.Add(uint64(1<<64-1), []byte("\r\n\"\\"), []byte("\xff\x00\xe2\x80"))
	f.Fuzz(func(t *testing.T, n uint64, name, body []byte) {
		requireCodecsAgree(t, []stream.Record{{Seq: n, Time: n, Headers: segment.AddHeader(nil, name, body), Body: body}}, position{n, n})
	})
}
