package index

import (
	"errors"
	"io"
	"io/fs"
	"math"
	"os"

	bolt "go.etcd.io/bbolt"
)

// These mark an index file that was tampered with while it was open. A commit to it would be lost at the next start.
var (
	ErrMoved       = errors.New("the index file was removed, moved or replaced while in use")
	ErrOverwritten = errors.New("the index file was overwritten while in use")
)

func (e *Embedded) checkPath() error {
	if e.file == nil { // it is only read
		return nil
	}
	open, err := e.file.Stat()
	if err != nil {
		return err
	}
	named, err := os.Stat(e.file.Name())
	if errors.Is(err, fs.ErrNotExist) || err == nil && !os.SameFile(open, named) {
		return ErrMoved
	}
	return err
}

// checkOrigin notices another file's bytes, which bbolt would go on from. The caller holds the lock.
func (e *Embedded) checkOrigin(tx *bolt.Tx) error {
	if e.file == nil {
		return nil
	}
	_, found, err := readFormat(tx)
	if err == nil && found != e.survey.Origin {
		return ErrOverwritten
	}
	return err
}

// WriteTo copies the file that was opened, even if it no longer has a name.
func (e *Embedded) WriteTo(w io.Writer) (int64, error) {
	e.durable.RLock()
	defer e.durable.RUnlock()
	return io.Copy(w, io.NewSectionReader(e.file, 0, math.MaxInt64))
}
