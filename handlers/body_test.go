package handlers

import (
	"bytes"
	"compress/gzip"
	"compress/zlib"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"testing"
	"testing/iotest"

	"github.com/klauspost/compress/zstd"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/ratelimit"
)

const (
	bodyLimit     = 20_000
	unknownLength = -1
)

func readBodyWithin(t require.TestingT, budget int64, encoding string, body io.Reader, length int) ([]byte, error) {
	r := httptest.NewRequest(http.MethodPost, "/", body)
	r.ContentLength = int64(length)
	r.Header.Set("Content-Encoding", encoding)
	hold, err := ratelimit.NewBudget(10, budget).Admit(ratelimit.Low) // is refused without a wait
	require.NoError(t, err)
	c := &Call{Frontend: &Frontend{MaxBodySize: bodyLimit}, W: httptest.NewRecorder(), R: r, hold: hold}
	return c.Body()
}

func readBody(t require.TestingT, encoding string, sent []byte) ([]byte, error) {
	return readBodyWithin(t, 1<<30, encoding, bytes.NewReader(sent), len(sent))
}

func requireKind(t require.TestingT, kind fault.Kind, err error) {
	require.True(t, fault.Is(err, kind), "want kind %d, got %v", kind, err)
}

func gzipped(plain []byte) []byte {
	var out bytes.Buffer
	w, _ := gzip.NewWriterLevel(&out, gzip.BestSpeed)
	_, _ = w.Write(plain)
	w.Close()
	return out.Bytes()
}

var zstdEncoder, _ = zstd.NewWriter(nil, zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(32<<10), zstd.WithZeroFrames(true))

// zstdSized states the size in the frame's header, and zstdStreamed does not.
func zstdSized(plain []byte) []byte { return zstdEncoder.EncodeAll(plain, nil) }

func zstdStreamed(plain []byte) []byte {
	var out bytes.Buffer
	zstdEncoder.Reset(&out)
	_, _ = zstdEncoder.Write(plain)
	zstdEncoder.Flush()
	zstdEncoder.Close()
	return out.Bytes()
}

var codings = []struct {
	name   string
	encode func([]byte) []byte
}{{"GZIP", gzipped}, {"zstd", zstdSized}, {"zstd", zstdStreamed}, {"", bytes.Clone}}

func TestBodyIsReadWholeOrIsTooLarge(t *testing.T) {
	sizes := rapid.OneOf(rapid.IntRange(1, 2*bodyLimit), rapid.IntRange(bodyLimit-1, bodyLimit+1), rapid.IntRange(firstBodyChunk, firstBodyChunk+2))
	rapid.Check(t, func(t *rapid.T) {
		size, coding := sizes.Draw(t, "size"), rapid.SampledFrom(codings).Draw(t, "coding")
		plain := bytes.Repeat(rapid.SliceOfN(rapid.Byte(), 1, 9).Draw(t, "pattern"), size)[:size]
		// Both formats allow one frame to follow another.
		split := rapid.IntRange(1, size).Draw(t, "split")
		sent := slices.Concat(coding.encode(plain[:split]), coding.encode(plain[split:]))
		length := rapid.SampledFrom([]int{len(sent), unknownLength}).Draw(t, "length")

		got, err := readBodyWithin(t, 1<<30, coding.name, iotest.HalfReader(bytes.NewReader(sent)), length)
		if size > bodyLimit {
			requireKind(t, fault.TooLarge, err)
			return
		}
		require.NoError(t, err)
		require.Equal(t, plain, got)
	})
}

func TestCompressedBodyCutShortIsInvalid(t *testing.T) {
	for _, coding := range codings[:3] {
		sent := coding.encode(bytes.Repeat([]byte("a record "), 50))
		for end := 1; end < len(sent); end++ {
			_, err := readBody(t, coding.name, sent[:end])
			require.True(t, fault.Is(err, fault.Invalid), "%s cut at %d of %d: %v", coding.name, end, len(sent), err)
		}
	}
}

func TestDecompressionStopsAtTheLimit(t *testing.T) {
	for _, coding := range codings[:3] {
		sent := coding.encode(make([]byte, 4<<20))
		require.Less(t, len(sent), bodyLimit)
		_, err := readBodyWithin(t, 256<<10, coding.name, bytes.NewReader(sent), len(sent))
		requireKind(t, fault.TooLarge, err)
	}
}

func TestBodyDrawsOnTheBudget(t *testing.T) {
	for _, coding := range codings {
		sent := coding.encode(make([]byte, bodyLimit))
		_, err := readBodyWithin(t, bodyLimit, coding.name, bytes.NewReader(sent), len(sent))
		requireKind(t, fault.Unavailable, err)
	}
}

func TestZstdWindowOverTheLimitIsRefused(t *testing.T) {
	frame := func(windowLog byte) []byte {
		return []byte{0x28, 0xb5, 0x2f, 0xfd, 0, (windowLog - 10) << 3, 9, 0, 0, 'x'}
	}
	got, err := readBody(t, "zstd", frame(23))
	require.NoError(t, err)
	require.Equal(t, "x", string(got))
	for _, sent := range [][]byte{frame(24), slices.Concat(frame(10), frame(24))} {
		_, err = readBody(t, "zstd", sent)
		requireKind(t, fault.Invalid, err)
	}
}

func TestUnknownEncodingIsUnsupported(t *testing.T) {
	for _, encoding := range []string{"br", "gzip, snappy", "gzip, gzip, gzip"} {
		_, err := readBody(t, encoding, []byte("x"))
		requireKind(t, fault.Unsupported, err)
	}
}

func deflated(plain []byte, bare bool) []byte {
	var out bytes.Buffer
	w := zlib.NewWriter(&out)
	_, _ = w.Write(plain)
	w.Close()
	if bare { // without the header and the checksum
		return out.Bytes()[2 : out.Len()-4]
	}
	return out.Bytes()
}

func TestDeflateIsReadInBothFormsAndBeneathAnotherEncoding(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		plain := rapid.SliceOfN(rapid.Byte(), 1, 300).Draw(t, "plain")
		sent := deflated(plain, rapid.Bool().Draw(t, "bare"))
		for encoding, body := range map[string][]byte{"deflate": sent, "identity, Deflate,gzip": gzipped(sent)} {
			got, err := readBody(t, encoding, body)
			require.NoError(t, err)
			require.Equal(t, plain, got)
		}
		for _, spoiled := range [][]byte{sent[:rapid.IntRange(1, len(sent)-1).Draw(t, "cut")], slices.Concat(sent, sent)} {
			_, err := readBody(t, "deflate", spoiled)
			requireKind(t, fault.Invalid, err)
		}
	})
}

func FuzzDeflatedBody(f *testing.F) {
	f.Add(deflated([]byte("a record"), true))
	f.Add(deflated(make([]byte, bodyLimit+1), false))
	f.Fuzz(func(t *testing.T, sent []byte) {
		got, err := readBody(t, "deflate", sent)
		if require.LessOrEqual(t, len(got), bodyLimit); err != nil {
			require.Contains(t, []fault.Kind{fault.Invalid, fault.TooLarge}, fault.Of(err).Kind, "got %v", err)
		}
	})
}

func FuzzCompressedBody(f *testing.F) {
	for _, coding := range codings {
		for _, size := range []int{1, bodyLimit, bodyLimit + 1} {
			f.Add(coding.name == "zstd", coding.encode(make([]byte, size)))
		}
	}
	f.Fuzz(func(t *testing.T, isZstd bool, sent []byte) {
		encoding := "gzip"
		if isZstd {
			encoding = "zstd"
		}
		got, err := readBody(t, encoding, sent)
		if err != nil {
			require.Contains(t, []fault.Kind{fault.Invalid, fault.TooLarge}, fault.Of(err).Kind, "got %v", err)
			return
		}
		require.LessOrEqual(t, len(got), bodyLimit)
		if !isZstd && len(sent) > 0 {
			r, err := gzip.NewReader(bytes.NewReader(sent))
			require.NoError(t, err)
			want, err := io.ReadAll(r)
			require.NoError(t, err)
			require.Equal(t, string(want), string(got))
		}
	})
}
