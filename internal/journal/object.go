package journal

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/klauspost/compress/zstd"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/segment"
)

// Version is the newest journal format that this release reads, and the one it writes.
//
//	object  = "MLRJ" version:u8 zstd(content) crc:u32
//	content = JSON | [slotHeader] (length:u32 change)*
//
// The crc is a CRC-32C of the object's name and all before the crc, so a misplaced object is refused.
const Version = 2

const (
	magic          = "MLRJ"
	maxContentSize = 1 << 30
)

// The only errors are for bad options.
var (
	encoder, _ = zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderCRC(false), zstd.WithWindowSize(1<<19))
	decoder, _ = zstd.NewReader(nil, zstd.WithDecoderConcurrency(0), zstd.WithDecoderMaxMemory(maxContentSize))
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

func checksum(name string, sealed []byte) uint32 {
	return crc32.Update(crc32.Checksum([]byte(name), castagnoli), castagnoli, sealed)
}

func encodeObject(name string, content []byte) []byte {
	sealed := encoder.EncodeAll(content, append([]byte(magic), Version))
	return binary.BigEndian.AppendUint32(sealed, checksum(name, sealed))
}

func decodeObject(name string, stored []byte) ([]byte, error) {
	start, end := len(magic)+1, len(stored)-4
	switch {
	case end < start || string(stored[:len(magic)]) != magic:
		return nil, fmt.Errorf("%w: does not start as a journal object does", segment.ErrDamaged)
	case stored[len(magic)] > Version:
		return nil, fmt.Errorf("%w: journal version %d, and this release reads up to %d", segment.ErrNewerFormat, stored[len(magic)], Version)
	case binary.BigEndian.Uint32(stored[end:]) != checksum(name, stored[:end]):
		return nil, fmt.Errorf("%w: fails its checksum", segment.ErrDamaged)
	}
	content, err := decoder.DecodeAll(stored[start:end], nil)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", segment.ErrDamaged, err)
	}
	return content, nil
}

func joinChanges(changes [][]byte) (content []byte) {
	for _, change := range changes {
		content = append(binary.BigEndian.AppendUint32(content, uint32(len(change))), change...)
	}
	return content
}

func splitChanges(content []byte) (changes []index.Change, err error) {
	for len(content) > 0 {
		if len(content) < 4 || uint64(binary.BigEndian.Uint32(content)) > uint64(len(content)-4) {
			return nil, fmt.Errorf("%w: ends inside a change", segment.ErrDamaged)
		}
		end := 4 + int(binary.BigEndian.Uint32(content))
		change, err := index.DecodeChange(content[4:end])
		if err != nil {
			return nil, errors.Join(segment.ErrDamaged, err)
		}
		changes, content = append(changes, change), content[end:]
	}
	return changes, nil
}

func (j *Journal) put(ctx context.Context, name string, content []byte) error {
	ctx, cancel := context.WithTimeout(ctx, j.Timeout)
	defer cancel()
	return j.store.Put(ctx, name, encodeObject(name, content))
}

func (j *Journal) putJSON(ctx context.Context, name string, value any) error {
	content, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return j.put(ctx, name, content)
}

// get names the object in its errors.
func get[T any](ctx context.Context, j *Journal, name string, decode func([]byte) (T, error)) (value T, err error) {
	ctx, cancel := context.WithTimeout(ctx, j.Timeout)
	defer cancel()
	stored, err := j.store.Get(ctx, name, 0, segment.Whole)
	if err == nil {
		stored, err = decodeObject(name, stored)
	}
	if err == nil {
		value, err = decode(stored)
	}
	if err != nil {
		return value, fmt.Errorf("object %s: %w", name, err)
	}
	return value, nil
}

func fromJSON[T any](content []byte) (value T, err error) {
	err = json.Unmarshal(content, &value)
	return value, err
}

// isFlaw reports whether an error is about what the bucket holds, and so would come again.
func isFlaw(err error) bool {
	return errors.Is(err, segment.ErrDamaged) || errors.Is(err, segment.ErrMissing) || errors.Is(err, segment.ErrNewerFormat)
}
