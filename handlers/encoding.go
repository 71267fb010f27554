package handlers

import (
	"bytes"
	"errors"
	"slices"
	"strings"

	"github.com/klauspost/compress/flate"
	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zlib"
	"github.com/klauspost/compress/zstd"

	"github.com/millrace-streams/millrace/internal/fault"
)

const (
	// maxZstdWindow is what RFC 9659 lets an HTTP sender use.
	maxZstdWindow = 8 << 20
	// maxEncodings allows for a proxy that compresses what its client has compressed.
	maxEncodings = 2
)

var decoders = map[string]func(*Call, []byte) ([]byte, error){
	"gzip": (*Call).readGzip, "x-gzip": (*Call).readGzip, "deflate": (*Call).readDeflate, "zstd": (*Call).readZstd,
}

// encodings returns those of the body, in the order in which they are undone.
func (c *Call) encodings() (names []string, err error) {
	for _, line := range c.R.Header["Content-Encoding"] {
		for name := range strings.SplitSeq(strings.ToLower(line), ",") {
			if name = strings.TrimSpace(name); name == "" || name == "identity" {
				continue
			}
			if names = append(names, name); decoders[name] == nil || len(names) > maxEncodings {
				c.W.Header().Set("Accept-Encoding", "gzip, deflate, zstd")
				return nil, fault.New(fault.Unsupported, "the Content-Encoding %.100q is not supported; use gzip, deflate, zstd or none", line)
			}
		}
	}
	slices.Reverse(names)
	return names, nil
}

func (c *Call) decode(body []byte, encodings []string) (_ []byte, err error) {
	for _, name := range encodings {
		if body, err = decoders[name](c, body); fault.Is(err, fault.Internal) && c.Context().Err() == nil {
			return nil, fault.New(fault.Invalid, "the body is not valid %s: %v", name, err)
		} else if err != nil {
			return nil, err
		}
	}
	return body, nil
}

func (c *Call) readGzip(body []byte) ([]byte, error) {
	r, err := gzip.NewReader(bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	return c.readAll(r, -1)
}

// readDeflate takes the zlib format, as HTTP has it, and the bare stream that some clients send by that name.
func (c *Call) readDeflate(body []byte) ([]byte, error) {
	source := bytes.NewReader(body)
	r, err := zlib.NewReader(source)
	if errors.Is(err, zlib.ErrHeader) {
		source.Reset(body)
		r, err = flate.NewReader(source), nil
	}
	if err != nil {
		return nil, err
	}
	plain, err := c.readAll(r, -1)
	if err == nil && source.Len() > 0 {
		err = errors.New("more follows its end")
	}
	return plain, err
}

func (c *Call) readZstd(body []byte) ([]byte, error) {
	var frame zstd.Header
	if err := frame.Decode(body); err != nil {
		return nil, err
	}
	if frame.HasFCS && frame.FrameContentSize > uint64(c.maxBody()) {
		return nil, c.tooLarge()
	}
	window := min(frame.WindowSize, maxZstdWindow)
	if frame.SingleSegment {
		window = frame.FrameContentSize
	}
	plain, err := c.readZstdFrames(body, max(window, zstd.MinWindowSize))
	if window < maxZstdWindow && (errors.Is(err, zstd.ErrWindowSizeExceeded) || errors.Is(err, zstd.ErrDecoderSizeExceeded)) {
		return c.readZstdFrames(body, maxZstdWindow) // a later frame needs more than the first
	}
	return plain, err
}

func (c *Call) readZstdFrames(body []byte, window uint64) ([]byte, error) {
	if err := c.Reserve(int(window)); err != nil {
		return nil, err
	}
	r, err := zstd.NewReader(bytes.NewReader(body), zstd.WithDecoderConcurrency(1), zstd.WithDecoderLowmem(true), zstd.WithDecoderMaxWindow(window))
	if err != nil {
		return nil, err
	}
	defer r.Close()
	return c.readAll(r, -1)
}
