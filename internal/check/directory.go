package check

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/millrace-streams/millrace/segment"
)

// DataDir tries a synced write where the embedded server would keep its data. It does not create that directory.
func (c *Check) DataDir(path string) {
	dir := filepath.Clean(path)
	for _, err := os.Stat(dir); errors.Is(err, fs.ErrNotExist) && dir != filepath.Dir(dir); _, err = os.Stat(dir) {
		dir = filepath.Dir(dir)
	}
	took, err := timeSyncs(dir)
	if err != nil {
		c.Say(Problem, "The embedded server cannot keep its data in %s: %v", path, err)
		return
	}
	c.Say(OK, "The embedded server can keep its data in %s. A synced write takes %s, and every append waits for some.", path, median(took))
}

func timeSyncs(dir string) (took []time.Duration, err error) {
	f, err := os.CreateTemp(dir, ".millrace-check-")
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, f.Close(), os.Remove(f.Name())) }()
	for range trialObjects {
		began := time.Now()
		_, err := f.Write(make([]byte, trialSize))
		if err = errors.Join(err, f.Sync()); err != nil {
			return nil, err
		}
		took = append(took, time.Since(began))
	}
	return took, segment.SyncDir(dir)
}
