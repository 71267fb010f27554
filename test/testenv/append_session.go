package testenv

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/encoding/protowire"
)

// AppendInput returns S2's protobuf message for a batch of records that have only bodies.
func AppendInput[T ~string | ~[]byte](bodies ...T) (message []byte) {
	for _, body := range bodies {
		message = protowire.AppendTag(message, 1, protowire.BytesType)
		message = protowire.AppendVarint(message, uint64(1+protowire.SizeBytes(len(body))))
		message = protowire.AppendTag(message, 3, protowire.BytesType)
		message = append(protowire.AppendVarint(message, uint64(len(body))), body...)
	}
	return message
}

// MatchingSeq adds match_seq_num to an AppendInput.
func MatchingSeq(input []byte, seq int) []byte {
	return protowire.AppendVarint(protowire.AppendTag(input, 2, protowire.VarintType), uint64(seq))
}

// InputFrame returns an S2S frame.
func InputFrame(flags byte, payload []byte) []byte {
	return append(binary.BigEndian.AppendUint32(nil, uint32(len(payload)+1)<<8|uint32(flags)), payload...)
}

// AppendSession is the client's end of an S2S append session. One goroutine may write while another reads.
type AppendSession struct {
	*io.PipeWriter // closing it ends the request
	answers        io.Reader
}

// AppendAnswer is an ack, or a terminal frame if it has a Status.
type AppendAnswer struct {
	Start, End, Tail int
	Status           int
	Body             string
}

// OpenAppendSession fails the test unless the session is established. It is cut off after 5 times Patience.
func (c Client) OpenAppendSession(t testing.TB, path string, headers ...string) *AppendSession {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 5*Patience)
	t.Cleanup(cancel)
	r, w := io.Pipe()
	context.AfterFunc(ctx, func() { _ = r.Close() })
	resp, err := c.Open(ctx, http.MethodPost, path, r, append([]string{"Content-Type", "s2s/proto"}, headers...)...) //nolint:bodyclose // cancel closes it
	require.NoError(t, err)
	require.Equal(t, http.StatusOK, resp.StatusCode)
	require.Equal(t, "s2s/proto", resp.Header.Get("Content-Type"))
	return &AppendSession{w, resp.Body}
}

// Send writes a frame for each message. The server may end the session first, so only the answers tell how it went.
func (s *AppendSession) Send(messages ...[]byte) {
	for _, message := range messages {
		_, _ = s.Write(InputFrame(0, message))
	}
}

// Answer returns the next frame, or io.EOF.
func (s *AppendSession) Answer() (a AppendAnswer, err error) {
	var header [4]byte
	if _, err := io.ReadFull(s.answers, header[:]); err != nil {
		return a, err
	}
	payload := make([]byte, binary.BigEndian.Uint32(header[:])>>8-1)
	if _, err := io.ReadFull(s.answers, payload); err != nil {
		return a, err
	}
	if header[3] == 0x80 {
		return AppendAnswer{Status: int(binary.BigEndian.Uint16(payload)), Body: string(payload[2:])}, nil
	}
	return ParseAppendAck(payload)
}

// Next is Answer for the test's goroutine.
func (s *AppendSession) Next(t testing.TB) AppendAnswer {
	t.Helper()
	a, err := s.Answer()
	require.NoError(t, err)
	return a
}

// ParseAppendAck reads the sequence numbers of an AppendAck whose fields are all present and in order.
func ParseAppendAck(message []byte) (a AppendAnswer, err error) {
	for i, seq := range []*int{&a.Start, &a.End, &a.Tail} {
		field, _, n := protowire.ConsumeTag(message)
		if int(field) != i+1 {
			return a, fmt.Errorf("no field %d in %x", i+1, message)
		}
		position, size := protowire.ConsumeBytes(message[n:])
		if size < 0 || len(position) == 0 || position[0] != 1<<3 {
			return a, fmt.Errorf("no position in %x", message)
		}
		value, _ := protowire.ConsumeVarint(position[1:])
		*seq, message = int(value), message[n+size:]
	}
	return a, nil
}
