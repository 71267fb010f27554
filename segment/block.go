package segment

import (
	"encoding/binary"
	"sync"

	"github.com/klauspost/compress/zstd"
)

// Block is a decoded block. It is immutable, so readers share it.
type Block struct {
	raw    []byte
	starts []uint32
}

// Len is the number of records.
func (b *Block) Len() int { return len(b.starts) }

// Record returns the i'th record, which points into the block.
func (b *Block) Record(i int) Record {
	f := fields{rest: b.raw[b.starts[i]:]}
	return f.record()
}

// Footprint is the memory that the block holds.
func (b *Block) Footprint() int { return cap(b.raw) + 4*cap(b.starts) }

// The block's own crc makes zstd's checksum redundant.
var encoder = sync.OnceValue(func() *zstd.Encoder {
	return must(zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderCRC(false),
		zstd.WithWindowSize(2*BlockSize)))
})

var decoder = sync.OnceValue(func() *zstd.Decoder {
	return must(zstd.NewReader(nil, zstd.WithDecoderConcurrency(0), zstd.WithDecodeAllCapLimit(true)))
})

func must[T any](v T, err error) T {
	if err != nil {
		panic(err) // the options are constants
	}
	return v
}

// appendSealed compresses the block onto dst, which holds the blocks before it.
func (b *Block) appendSealed(dst []byte, id ID) ([]byte, BlockRef) {
	at := len(dst)
	dst = encoder().EncodeAll(b.raw, append(dst, Version))
	dst = binary.BigEndian.AppendUint32(dst, checksum(id, uint64(at), dst[at:]))
	return dst, BlockRef{At: int64(at), Size: len(dst) - at, RawSize: len(b.raw)}
}

// DecodeBlock checks and decompresses the bytes that ref names in segment id.
func DecodeBlock(id ID, ref BlockRef, stored []byte) (*Block, error) {
	if len(stored) != ref.Size {
		return nil, damaged("block at %d has %d of its %d bytes", ref.At, len(stored), ref.Size)
	}
	sealed, ok := unseal(id, uint64(ref.At), stored)
	if !ok {
		return nil, damaged("block at %d fails its checksum", ref.At)
	}
	if err := checkVersion(sealed[0]); err != nil {
		return nil, err
	}
	if ref.RawSize > maxRawSize {
		return nil, damaged("block at %d claims %d bytes", ref.At, ref.RawSize)
	}
	// The spare room lets the decoder use its wide copies.
	raw, err := decoder().DecodeAll(sealed[1:], make([]byte, 0, ref.RawSize+16))
	if err != nil || len(raw) != ref.RawSize {
		return nil, damaged("block at %d does not decompress to %d bytes", ref.At, ref.RawSize)
	}
	block := &Block{raw: raw}
	for f := (fields{rest: raw}); len(f.rest) > 0; {
		block.starts = append(block.starts, uint32(len(raw)-len(f.rest)))
		if f.record(); f.bad {
			return nil, damaged("block at %d ends inside a record", ref.At)
		}
	}
	return block, nil
}
