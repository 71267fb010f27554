package stream

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/state"
)

const (
	// receiptLife is how long an idempotency key holds, in milliseconds.
	receiptLife = 24 * 60 * 60 * 1000
	hashSize    = 16
)

// ErrKeyReused is wrapped by the refusal of an idempotency key that was used for other content.
var ErrKeyReused = errors.New("idempotency key reused")

// Idempotency identifies an append within its stream.
type Idempotency struct {
	Key string
	// Digest stands for the content, which a repeat must share.
	Digest [sha256.Size]byte
	// Note is kept with the receipt, for what the first answer held besides positions.
	// Prepare may set it.
	Note []byte
}

// Receipt is what the first append with an idempotency key was answered with.
type Receipt struct {
	First, Lamport, Time uint64
	Note                 []byte
}

func (i *Idempotency) key(stream uint64, day int64) string {
	hash := sha256.Sum256([]byte(i.Key))
	return state.ReceiptKey(stream, day, hash[:hashSize])
}

// receipt stores, after the position: arrived:u64 time:u64 digest:16 note.
func (i *Idempotency) receipt(stream uint64, arrived int64, time uint64) index.Op {
	stored := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, uint64(arrived)), time)
	stored = append(append(stored, i.Digest[:hashSize]...), i.Note...)
	return index.Receipt(i.key(stream, arrived/receiptLife), stored)
}

// find looks at tomorrow too, in case another frontend's clock has passed midnight.
func (i *Idempotency) find(tx *state.Tx, stream uint64, now int64) (*Receipt, error) {
	for day := now/receiptLife - 1; day <= now/receiptLife+1; day++ {
		stored := tx.Get(i.key(stream, day)).Bytes()
		if stored == nil {
			continue
		}
		position, rest, err := index.DecodeReceipt(stored)
		if err != nil || len(rest) < 2*8+hashSize {
			return nil, fmt.Errorf("malformed receipt %x in the index", stored)
		}
		arrived, time, rest := binary.BigEndian.Uint64(rest), binary.BigEndian.Uint64(rest[8:]), rest[2*8:]
		if now-int64(arrived) > receiptLife {
			continue
		}
		if !bytes.Equal(rest[:hashSize], i.Digest[:hashSize]) {
			return nil, fault.Wrap(fault.Conflict, ErrKeyReused, "the idempotency key was used for different content within the last 24 hours")
		}
		return &Receipt{First: position.First, Lamport: position.Lamport, Time: max(position.Floor, time), Note: rest[hashSize:]}, nil
	}
	return nil, nil
}
