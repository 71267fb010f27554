package segment

import (
	"context"
	"encoding/binary"
	"time"
)

const (
	// firstRead takes a small segment whole, and readWindow bounds each later read unless one block is larger.
	firstRead  = 64 << 10
	readWindow = 4 << 20
	// maxHeadSize keeps a damaged length from taking memory. A head is at most a sixteenth of its records.
	maxHeadSize = 64 << 20
)

// Reader goes through one whole segment, knowing nothing of it beforehand and holding little of it at a time.
type Reader struct {
	ID      ID
	store   Store
	name    string
	timeout time.Duration

	directory *Directory
	window    []byte
	at        int64 // of the window
	atEnd     bool  // the object ends with the window
}

// NewReader allows each read of the store a timeout.
func NewReader(store Store, name string, id ID, timeout time.Duration) *Reader {
	return &Reader{ID: id, store: store, name: name, timeout: timeout}
}

// read returns fewer than size bytes if the object ends early.
func (r *Reader) read(ctx context.Context, at int64, size, ahead int) ([]byte, error) {
	if at < r.at || at+int64(size) > r.at+int64(len(r.window)) && !r.atEnd {
		ctx, cancel := context.WithTimeout(ctx, r.timeout)
		defer cancel()
		window, err := r.store.Get(ctx, r.name, at, max(size, ahead))
		if err != nil {
			return nil, err
		}
		r.window, r.at, r.atEnd = window, at, len(window) < max(size, ahead)
	}
	rest := r.window[min(at-r.at, int64(len(r.window))):]
	return rest[:min(size, len(rest))], nil
}

// Directory reads and checks the head. It must succeed before any other call.
func (r *Reader) Directory(ctx context.Context) (*Directory, error) {
	head, err := r.read(ctx, 0, headPrefix, firstRead)
	if err == nil && len(head) == headPrefix {
		length := min(binary.BigEndian.Uint32(head[headPrefix-4:]), maxHeadSize)
		head, err = r.read(ctx, 0, headPrefix+int(length)+crcSize, 0)
	}
	if err == nil {
		r.directory, err = DecodeDirectory(r.ID, head)
	}
	return r.directory, err
}

// Size is that of the whole segment, as its head gives it.
func (r *Reader) Size() int64 {
	size := int64(r.directory.HeadSize)
	if n := len(r.directory.Entries); n > 0 {
		size += r.directory.Entries[n-1].At + int64(r.directory.Entries[n-1].Size)
	}
	return size
}

// Block reads and checks a block of the directory. Damage to one block does not keep the others from being read.
func (r *Reader) Block(ctx context.Context, e Entry) (*Block, error) {
	at := int64(r.directory.HeadSize) + e.At
	stored, err := r.read(ctx, at, e.Size, int(min(r.Size()+1-at, readWindow)))
	if err != nil {
		return nil, err
	}
	block, err := DecodeBlock(r.ID, e.BlockRef, stored)
	if err == nil && block.Len() != e.Records {
		return nil, damaged("block at %d has %d records, and the directory says %d", e.At, block.Len(), e.Records)
	}
	return block, err
}

// CheckEnd fails if the object goes on after its last block.
func (r *Reader) CheckEnd(ctx context.Context) error {
	extra, err := r.read(ctx, r.Size(), 1, 0)
	if len(extra) > 0 {
		return damaged("goes on after its %d bytes", r.Size())
	}
	return err
}
