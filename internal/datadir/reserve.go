package datadir

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/millrace-streams/millrace/internal/trouble"
	"github.com/millrace-streams/millrace/segment"
)

// reserveSize is enough for the largest commit of upkeep.
const reserveSize = 2 << 20

// reserve is a file that only takes room. Even a delete must write, so when the disk fills, the file is
// removed, and appends are refused until there is room for it again.
type reserve struct {
	path     string
	troubles *trouble.Board
	gone     atomic.Bool
	// writing keeps a try at restoring the file from taking the room that a write needs.
	writing sync.RWMutex
}

func newReserve(path string, troubles *trouble.Board) *reserve {
	r := &reserve{path: path, troubles: troubles}
	if info, err := os.Stat(path); err != nil || info.Size() != reserveSize {
		r.gone.Store(true)
		r.restore()
	}
	return r
}

// bbolt passes some of these errors on as text.
func isNoSpace(err error) bool {
	for _, errno := range []syscall.Errno{syscall.ENOSPC, syscall.EDQUOT, syscall.EFBIG} {
		if errors.Is(err, errno) || err != nil && strings.Contains(err.Error(), "file resize error") && strings.Contains(err.Error(), errno.Error()) {
			return true
		}
	}
	return false
}

func (r *reserve) spent() bool { return r.gone.Load() }

// write calls do, and again with the reserve's room if there was none. That must leave nothing behind.
func (r *reserve) write(do func(full bool) error) error {
	r.writing.RLock()
	defer r.writing.RUnlock()
	full := r.spent()
	err := do(full)
	if !full && isNoSpace(err) {
		r.spend(err)
		err = do(true)
	}
	return err
}

func (r *reserve) spend(cause error) {
	r.gone.Store(true)
	os.Remove(r.path)
	r.troubles.Set(trouble.Full, "", fmt.Errorf("the disk is full, so appends and creations are refused; make room, or delete or trim streams: %w", cause))
}

// restore asks for twice the room, so that the next append does not spend it again.
func (r *reserve) restore() {
	if !r.spent() {
		return
	}
	r.writing.Lock()
	defer r.writing.Unlock()
	filler := make([]byte, 2*reserveSize)
	_, _ = rand.Read(filler) // which no file system can compress
	err := os.WriteFile(r.path, filler, 0o600)
	if err == nil {
		err = os.Truncate(r.path, reserveSize)
	}
	if err != nil {
		r.spend(err)
		return
	}
	r.gone.Store(false)
	r.troubles.Set(trouble.Full, "", nil)
}

type reservingStore struct {
	segment.Store
	reserve *reserve
}

func (s reservingStore) Put(ctx context.Context, name string, data []byte) error {
	err := s.reserve.write(func(bool) error { return s.Store.Put(ctx, name, data) })
	if isNoSpace(err) {
		return fmt.Errorf("%w: %w", segment.ErrFull, err)
	}
	return err
}
