package s2

import (
	"encoding/binary"
	"strconv"
	"unsafe"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/auth"
	"github.com/millrace-streams/millrace/internal/event"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/jsonscan"
	"github.com/millrace-streams/millrace/internal/stream"
	"github.com/millrace-streams/millrace/segment"
)

// inputRecordCost is a record's memory beside its bytes: its place in each slice, and its time.
const inputRecordCost = int(unsafe.Sizeof(segment.Record{})) + 3*8

// appendInput is one batch and its conditions. A nil pointer is a field that was not sent.
type appendInput struct {
	records     []segment.Record
	times       []*uint64
	matchSeq    *uint64
	token       *string
	idempotency *stream.Idempotency
	// refusal, if set, is the answer unless the batch is a repeat.
	refusal error
}

// needs is the rights that the records call for. The log refuses a command that it does not know.
func (in *appendInput) needs() (ops auth.Op) {
	for i := range in.records {
		switch command, _ := in.records[i].Headers.Get(""); string(command) {
		case stream.TrimCommand:
			ops |= auth.Trim
		case stream.FenceCommand:
			ops |= auth.Fence
		default:
			ops |= auth.Append
		}
	}
	return ops
}

func (in *appendInput) asAppend() stream.Append {
	return stream.Append{Prepare: in.fit, Times: in.times, MatchSeq: in.matchSeq, Fencing: &stream.Fencing{Token: in.token}, Idempotency: in.idempotency}
}

// fit refuses records that would spoil a stream for the readers of the other APIs.
func (in *appendInput) fit(config *stream.Config) ([]segment.Record, error) {
	if in.refusal != nil {
		return nil, in.refusal
	}
	isJSON := config.IsJSON()
	for i := range in.records {
		r := &in.records[i]
		if isJSON && !stream.IsCommand(r.Headers) {
			if err := jsonscan.Check(r.Body); err != nil {
				return nil, invalid.errorf("the stream holds JSON, and the body of record %d is %s", i, fault.Of(err).Message)
			}
		}
		for name, value := range r.Headers.All() {
			if string(name) != event.HeaderPartition {
				continue
			}
			// No consumer group would be given an event in a partition that does not exist.
			if n, err := strconv.ParseUint(string(value), 10, 16); err != nil || int(n) >= config.PartitionCount() {
				return nil, invalid.errorf("the header %s of record %d must be a number below the stream's partition count, %d", name, i, config.PartitionCount())
			}
		}
	}
	return in.records, nil
}

// inputBuilder gathers a batch from either encoding, and refuses it as soon as it is too large.
type inputBuilder struct {
	appendInput
	metered int
	// headers has those of all records back to back. It may move, so ends says where each record's stop.
	headers handlers.Buffer
	ends    []int
}

func newInputBuilder(reserve func(bytes int) error) *inputBuilder {
	return &inputBuilder{headers: handlers.Buffer{Reserve: reserve}}
}

func (b *inputBuilder) meter(size int) error {
	if b.metered += size; b.metered > maxBatchBytes {
		return invalid.errorf("a batch may have a metered size of at most %d bytes", maxBatchBytes)
	}
	return nil
}

// addHeader adds to the record that the next addRecord completes.
func (b *inputBuilder) addHeader(name, value []byte) error {
	if err := b.meter(2 + len(name) + len(value)); err != nil {
		return err
	}
	if err := b.headers.Room(len(name) + len(value) + 2*binary.MaxVarintLen32); err != nil {
		return err
	}
	b.headers.Bytes = segment.AddHeader(b.headers.Bytes, name, value)
	return nil
}

func (b *inputBuilder) addRecord(time *uint64, body []byte) error {
	if len(b.records) == maxBatchRecords {
		return invalid.errorf("a batch may have at most %d records", maxBatchRecords)
	}
	b.records, b.times, b.ends = append(b.records, segment.Record{Body: body}), append(b.times, time), append(b.ends, len(b.headers.Bytes))
	return b.meter(meteredOverhead + len(body))
}

func (b *inputBuilder) setToken(token []byte) error {
	if len(token) > stream.MaxFenceSize {
		return invalid.errorf("a fencing token must be at most %d bytes", stream.MaxFenceSize)
	}
	b.token = new(string(token))
	return nil
}

func (b *inputBuilder) finish() (*appendInput, error) {
	if len(b.records) == 0 {
		return nil, invalid.errorf("a batch must have at least one record")
	}
	start := 0
	for i, end := range b.ends {
		b.records[i].Headers, start = b.headers.Bytes[start:end:end], end
	}
	return &b.appendInput, b.headers.Reserve(cap(b.records) * inputRecordCost)
}
