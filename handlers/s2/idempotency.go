package s2

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"slices"
	"strconv"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/stream"
)

func idempotencyKey(c *handlers.Call) (string, error) {
	key, err := c.IdempotencyKey()
	return key, badHeader.instead(err)
}

// identify makes the batch the nth of the request that has this key, which may be "" for none.
// A batch with match_seq_num has S2's own protection against a repeat, and that decides.
func (in *appendInput) identify(key string, n int) {
	if key != "" && in.matchSeq == nil {
		in.idempotency = &stream.Idempotency{Key: "s2:" + strconv.Itoa(n) + ":" + key, Digest: in.digest()}
	}
}

// digest is of the records, so it is the same in every encoding. Receipts store it: it must not change.
// The fencing token is left out, since a writer who has taken over may repeat a batch under its own.
func (in *appendInput) digest() (sum [sha256.Size]byte) {
	hash := sha256.New()
	var head []byte
	for i, r := range in.records {
		head = binary.AppendUvarint(binary.AppendUvarint(head[:0], uint64(len(r.Headers))), uint64(len(r.Body)))
		if time := in.times[i]; time == nil {
			head = append(head, 0)
		} else {
			head = binary.AppendUvarint(append(head, 1), *time)
		}
		hash.Write(head)
		hash.Write(r.Headers)
		hash.Write(r.Body)
	}
	hash.Sum(sum[:0])
	return sum
}

// answer is what the batch's writer is told. For a repeat, that is what it was told the first time.
func (in *appendInput) answer(ctx context.Context, log *stream.Log, ref stream.Ref, a stream.Ack) (*appendAck, error) {
	first := a.Original
	if first == nil {
		return ackOf(a), nil
	}
	a.First, a.End, a.FirstTime, a.Time = first.First, first.First+uint64(len(in.records)), first.Time, first.Time
	if len(in.records) == 1 || !slices.ContainsFunc(in.times, func(time *uint64) bool { return time != nil }) {
		return ackOf(a), nil
	}
	// The records' times may differ, and the receipt has only the last.
	ref.Only = a.Stream.Number
	v, err := log.Open(ctx, ref, a.First)
	if err != nil {
		return nil, err
	}
	switch r, err := v.Keeping(a.First).Record(ctx, a.First); {
	case err == nil:
		a.FirstTime = r.Time
	case !errors.Is(err, stream.ErrTrimmed):
		return nil, err
	}
	return ackOf(a), nil
}
