package s2

import (
	"encoding/base64"
	"encoding/json"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/encoding/protowire"
	"pgregory.net/rapid"

	"github.com/millrace-streams/millrace/internal/fault"
)

// plainInput is an AppendInput in a form that compares simply and that encoding/json can write.
type plainInput struct {
	Records []plainInputRecord `json:"records"`
	Match   *uint64            `json:"match_seq_num,omitempty"`
	Token   *string            `json:"fencing_token"`
}

type plainInputRecord struct {
	Time    *uint64     `json:"timestamp,omitempty"`
	Headers [][2]string `json:"headers,omitempty"`
	Body    string      `json:"body,omitempty"`
}

func plainInputOf(in *appendInput) plainInput {
	p := plainInput{Match: in.matchSeq, Token: in.token}
	for i, r := range in.records {
		record := plainInputRecord{Time: in.times[i], Body: string(r.Body)}
		for name, value := range r.Headers.All() {
			record.Headers = append(record.Headers, [2]string{string(name), string(value)})
		}
		p.Records = append(p.Records, record)
	}
	return p
}

func bytesField(field protowire.Number, value string) string {
	return string(protowire.AppendString(protowire.AppendTag(nil, field, protowire.BytesType), value))
}

func numberField(field protowire.Number, n *uint64) string {
	if n == nil {
		return ""
	}
	return string(protowire.AppendVarint(protowire.AppendTag(nil, field, protowire.VarintType), *n))
}

// proto puts fields out of order and adds unknown ones, as any sender may.
func (p plainInput) proto() []byte {
	message := []byte(numberField(2, p.Match) + bytesField(9, "unknown"))
	for _, r := range p.Records {
		record := bytesField(3, r.Body) + numberField(1, r.Time) + numberField(4, new(uint64(1)))
		for _, h := range r.Headers {
			record += bytesField(2, bytesField(2, h[1])+bytesField(1, h[0]))
		}
		message = append(message, bytesField(1, record)...)
	}
	if p.Token != nil {
		message = append(message, bytesField(3, *p.Token)...)
	}
	return message
}

func (p plainInput) json(f format) []byte {
	encode := func(s string) string {
		if f == rawFormat {
			return s
		}
		return base64.StdEncoding.EncodeToString([]byte(s))
	}
	sent := plainInput{Match: p.Match, Token: p.Token, Records: []plainInputRecord{}}
	for _, r := range p.Records {
		record := plainInputRecord{Time: r.Time, Body: encode(r.Body)}
		for _, h := range r.Headers {
			record.Headers = append(record.Headers, [2]string{encode(h[0]), encode(h[1])})
		}
		sent.Records = append(sent.Records, record)
	}
	doc, _ := json.Marshal(sent)
	return doc
}

var inputEncodings = map[string]func(plainInput) (*appendInput, error){
	"protobuf": func(p plainInput) (*appendInput, error) { return parseProtoInput(p.proto(), badProto, reserveFreely) },
	"raw": func(p plainInput) (*appendInput, error) {
		return parseJSONInput(p.json(rawFormat), rawFormat, reserveFreely)
	},
	"base64": func(p plainInput) (*appendInput, error) {
		return parseJSONInput(p.json(base64Format), base64Format, reserveFreely)
	},
}

func TestInputsRoundTrip(t *testing.T) {
	for name, parse := range inputEncodings {
		data := rapid.Map(rapid.SliceOf(rapid.Byte()), func(b []byte) string { return string(b) })
		if name == "raw" {
			data = rapid.String()
		}
		number := rapid.Ptr(rapid.Uint64(), true)
		t.Run(name, rapid.MakeCheck(func(t *rapid.T) {
			want := plainInput{Match: number.Draw(t, "match"), Token: rapid.Ptr(rapid.StringN(0, 36, 36), true).Draw(t, "token")}
			for range rapid.IntRange(1, 5).Draw(t, "records") {
				r := plainInputRecord{Time: number.Draw(t, "time"), Body: data.Draw(t, "body")}
				for range rapid.IntRange(0, 3).Draw(t, "headers") {
					r.Headers = append(r.Headers, [2]string{data.Draw(t, "name"), data.Draw(t, "value")})
				}
				want.Records = append(want.Records, r)
			}
			got, err := parse(want)
			require.NoError(t, err)
			require.Equal(t, want, plainInputOf(got))
		}))
	}
}

func TestBatchLimitsAreExact(t *testing.T) {
	for name, parse := range inputEncodings {
		for over := range 2 {
			large := plainInputRecord{Headers: [][2]string{{"ab", "c"}}, Body: strings.Repeat("x", 1<<20-2*8-5+over)}
			for _, p := range []plainInput{
				{Records: make([]plainInputRecord, 1000+over)},
				{Records: make([]plainInputRecord, 1-over)},
				{Records: []plainInputRecord{{}, large}},
				{Records: make([]plainInputRecord, 1), Token: new(strings.Repeat("t", 36+over))},
			} {
				if _, err := parse(p); over == 0 {
					require.NoError(t, err, name)
				} else {
					require.ErrorIs(t, err, invalid, name)
				}
			}
		}
	}
}

var malformedJSONInputs = map[string]string{
	``:                                    "invalid JSON",
	`{"records":[{}`:                      "invalid JSON",
	`{"records":[{}]} 1`:                  "more follows",
	`[]`:                                  "the body must be an object",
	`{"records":{}}`:                      "records must be an array",
	`{"records":[null]}`:                  "a record must be an object",
	`{"records":[{}],"records":[{}]}`:     "records must be given once",
	`{"records":[{"body":1}]}`:            "body must be a string",
	`{"records":[{"body":"\ud800"}]}`:     "lone surrogate",
	`{"records":[{"headers":[["a"]]}]}`:   "a name and a value",
	`{"records":[{"headers":{"a":"b"}}]}`: "headers must be an array",
	`{"records":[{"timestamp":-1}]}`:      "timestamp must be a whole number",
	`{"records":[{"timestamp":1.5}]}`:     "timestamp must be a whole number",
	`{"records":[{"timestamp":"1"}]}`:     "timestamp must be a whole number",

	`{"records":[{"headers":[["a","b","c","d"]]}]}`:             "a name and a value",
	`{"records":[{}],"match_seq_num":18446744073709551616}`:     "match_seq_num must be a whole number",
	`{"records":[{}],"match_seq_num":10000000000000000000.5}`:   "match_seq_num must be a whole number",
	`{"records":[{}],"match_seq_num":100000000000000000000000}`: "match_seq_num must be a whole number",
}

var malformedProtoInputs = map[string]string{
	"\x00":                  "broken tag",
	"\x0a\x05ab":            "cut short",
	"\x08\x01":              "wrong wire type",
	"\x4b\x4c":              "wrong wire type",
	"\x0a\x02\x1a\x01":      "AppendRecord is cut short",
	"\x0a\x03\x12\x01\x0a":  "Header is cut short",
	"\x0a\x00\x1a\x01\xff":  "not UTF-8",
	"\x0a" + overlongVarint: "overflows",
	"\x10" + overlongVarint: "overflows",
}

const overlongVarint = "\xff\xff\xff\xff\xff\xff\xff\xff\xff\x02"

func TestMalformedInputsNameTheirCause(t *testing.T) {
	for doc, want := range malformedJSONInputs {
		_, err := parseJSONInput([]byte(doc), rawFormat, reserveFreely)
		require.ErrorIs(t, err, badJSON, doc)
		require.ErrorContains(t, err, want, doc)
	}
	for message, want := range malformedProtoInputs {
		_, err := parseProtoInput([]byte(message), badProto, reserveFreely)
		require.ErrorIs(t, err, badProto, "%x", message)
		require.ErrorContains(t, err, want, "%x", message)
	}
	for _, text := range []string{"a", "YQ", "YR==", "a-_a", "YQ==YQ=="} {
		_, err := parseJSONInput([]byte(`{"records":[{"body":"`+text+`"}]}`), base64Format, reserveFreely)
		require.ErrorIs(t, err, invalid, text)
		require.ErrorContains(t, err, "base64", text)
	}
}

// requireSoundInput checks that a parser refused cleanly, or gave what survives another trip.
func requireSoundInput(t *testing.T, in *appendInput, err error) {
	if err != nil {
		require.True(t, fault.Is(err, fault.Invalid), "%v", err)
		return
	}
	again, err := inputEncodings["protobuf"](plainInputOf(in))
	require.NoError(t, err)
	require.Equal(t, plainInputOf(in), plainInputOf(again))
}

var sampleInput = plainInput{Match: new(uint64(0)), Token: new("t"), Records: []plainInputRecord{{new(uint64(5)), [][2]string{{"a", "b"}}, "c\n"}, {}}}

func FuzzJSONInput(f *testing.F) {
	f.Add(string(sampleInput.json(base64Format)))
	for doc := range malformedJSONInputs {
		f.Add(doc)
	}
	f.Fuzz(func(t *testing.T, doc string) {
		for _, f := range []format{rawFormat, base64Format} {
			in, err := parseJSONInput([]byte(doc), f, reserveFreely)
			requireSoundInput(t, in, err)
		}
	})
}

func FuzzProtoInput(f *testing.F) {
	f.Add(string(sampleInput.proto()))
	for message := range malformedProtoInputs {
		f.Add(message)
	}
	f.Fuzz(func(t *testing.T, message string) {
		in, err := parseProtoInput([]byte(message), badProto, reserveFreely)
		requireSoundInput(t, in, err)
	})
}
