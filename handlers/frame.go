package handlers

import (
	"context"

	"github.com/millrace-streams/millrace/internal/stream"
)

// Encoder writes records of a view, from seq on, into buf.
type Encoder func(ctx context.Context, v *stream.View, seq uint64, buf *Buffer) (stream.Frame, error)

// LiveFrame encodes records for a follower. Followers who keep up and ask for the same format share
// one frame, so the encoder must depend on nothing but its arguments and the format.
func (c *Call) LiveFrame(v *stream.View, seq uint64, format string, encode Encoder) (stream.Frame, error) {
	if !v.Recent(seq) {
		return encode(c.Context(), v, seq, c.NewBuffer())
	}
	frame, err := v.SharedFrame(c.Context(), seq, format, func(ctx context.Context) (stream.Frame, error) {
		return encode(ctx, v, seq, new(Buffer))
	})
	if err != nil {
		return frame, err
	}
	// A follower who stalls keeps the frame alive after the cache has dropped it.
	return frame, c.Reserve(len(frame.Bytes))
}
