package datadir

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/trouble"
	"github.com/millrace-streams/millrace/segment"
)

// fileWatch tells the operator when the index file is taken from under the server, and saves what it can.
type fileWatch struct {
	index    *index.Embedded
	dir      string
	troubles *trouble.Board
	// rescued is the name of a copy that has every commit.
	rescued string
}

func (w *fileWatch) look(ctx context.Context) {
	switch err := w.index.Ping(ctx); {
	case errors.Is(err, index.ErrMoved):
		w.troubles.Set(trouble.IndexDamaged, "", fmt.Errorf("%w, so nothing is written or deleted; %s", err, w.rescue()))
	case errors.Is(err, index.ErrOverwritten):
		w.troubles.Set(trouble.IndexDamaged, "", fmt.Errorf("%w, so nothing is served or deleted; stop the server, and run millrace repair", err))
	case err == nil:
		w.rescued = ""
		w.troubles.Set(trouble.IndexDamaged, "", nil)
	}
}

// rescue copies the open file, which may be the last of it, and returns what to do next.
func (w *fileWatch) rescue() string {
	if w.rescued == "" {
		name := IndexFile + ".rescued-" + time.Now().UTC().Format(timeInNames)
		if err := w.copyTo(filepath.Join(w.dir, name)); err != nil {
			return fmt.Sprintf("no copy of it could be made (%v), so read what you need before you stop the server", err)
		}
		w.rescued = name
	}
	return fmt.Sprintf("stop the server, and rename %s to %s", w.rescued, IndexFile)
}

func (w *fileWatch) copyTo(path string) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	_, err = w.index.WriteTo(f)
	if err = errors.Join(err, f.Sync(), f.Close(), segment.SyncDir(w.dir)); err != nil {
		_ = os.Remove(path) // a part must not pass for the whole
	}
	return err
}
