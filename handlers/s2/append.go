package s2

import (
	"encoding/json"
	"net/http"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/auth"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/stream"
)

func (s *server) appendRoutes() []handlers.Route {
	return inBothDialects(handlers.Route{
		Method: http.MethodPost, Path: recordsPath, Target: s.target, Meter: handlers.MeterPublish, Serve: s.append,
		Need: auth.Append | auth.Trim | auth.Fence, // each record needs its own: see admitInput
	})
}

func (s *server) append(c *handlers.Call) error {
	answerIn := responseMedia(c.R.Header)
	if answerIn == s2sMedia {
		return s.appendSession(c)
	}
	key, err := idempotencyKey(c)
	if err != nil {
		return err
	}
	input, err := readInput(c)
	if err != nil {
		return err
	}
	input.identify(key, 0)
	if err := admitInput(c, input); err != nil {
		return err
	}
	var ack stream.Ack
	err = s.createOnDemand(c, true, func() (err error) {
		ack, err = s.log.Append(c.Context(), c.Ref, input.asAppend())
		return err
	})
	if err != nil {
		return err
	}
	answer, err := input.answer(c.Context(), s.log, c.Ref, ack)
	if err != nil {
		return err
	}
	if ack.Original != nil {
		c.MarkReplayed()
	}
	if answerIn == protoMedia {
		c.Send(http.StatusOK, string(protoMedia), answer.appendProto(nil))
		return nil
	}
	body, _ := json.Marshal(answer) // numbers always have a JSON form
	c.Send(http.StatusOK, stream.JSON, body)
	return nil
}

func readInput(c *handlers.Call) (*appendInput, error) {
	f, err := formatOf(c)
	if err != nil {
		return nil, err
	}
	body, err := c.Body()
	if err != nil {
		return nil, err
	}
	if requestMedia(c.R.Header) == protoMedia {
		return parseProtoInput(body, badProto, c.Reserve)
	}
	return parseJSONInput(body, f, c.Reserve)
}

// admitInput checks the key's right to each kind of record in a batch, and counts the records against its rate.
func admitInput(c *handlers.Call, input *appendInput) error {
	needs := input.needs()
	for _, op := range [...]auth.Op{auth.Append, auth.Trim, auth.Fence} {
		if needs&op == 0 {
			continue
		}
		if err := c.Allow(op, c.Ref.Name); err != nil {
			return err
		}
	}
	err := c.SpendEvents(len(input.records))
	if input.idempotency != nil && fault.Is(err, fault.TooLarge) { // the limit may be newer than the first attempt
		input.refusal, err = err, nil
	}
	return err
}

// appendAck has as its tail the stream's at the moment of the append.
type appendAck struct {
	Start position `json:"start"`
	End   position `json:"end"`
	Tail  position `json:"tail"`
}

func ackOf(a stream.Ack) *appendAck {
	end := position{a.End, a.Time}
	return &appendAck{position{a.First, a.FirstTime}, end, end}
}

// appendProto writes an AppendAck: the three positions, each of a number and a time.
func (a *appendAck) appendProto(dst []byte) []byte {
	for i, p := range [...]position{a.Start, a.End, a.Tail} {
		dst = protowire.AppendTag(dst, protowire.Number(i+1), protowire.BytesType)
		dst = append(dst, byte(2+protowire.SizeVarint(p.SeqNum)+protowire.SizeVarint(p.Timestamp)))
		dst = protowire.AppendVarint(protowire.AppendTag(dst, 1, protowire.VarintType), p.SeqNum)
		dst = protowire.AppendVarint(protowire.AppendTag(dst, 2, protowire.VarintType), p.Timestamp)
	}
	return dst
}
