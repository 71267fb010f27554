// Package datadir is the storage of the embedded server: an index file and a directory of objects.
// It makes sure that the two belong together, keeps room to free room in, and watches the machine's clock.
package datadir

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/clock"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/internal/trouble"
	"github.com/millrace-streams/millrace/segment"
)

// The contents of a data directory.
const (
	IndexFile   = "index.db"
	ObjectsDir  = "objects"
	stampFile   = ObjectsDir + "/index.stamp"
	reserveFile = "reserve"
)

const timeInNames = "20060102T150405.000"

const advice = "nothing was changed: put back the " + IndexFile + " that belongs to these objects, restore the whole directory from a backup, " +
	"run millrace repair to save what is left, or move the directory away to start empty"

// Dir is an open data directory. It is an index.Index.
type Dir struct {
	*index.Embedded
	Store segment.Store

	reserve *reserve
	stamp   *stamper
	file    *fileWatch
	stop    context.CancelFunc
	watcher sync.WaitGroup
}

// Open creates the directory if need be, and locks it until Close. It keeps the clock set. Both that and troubles may be nil.
func Open(path string, troubles *trouble.Board, c *clock.Clock) (*Dir, error) {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, err
	}
	last, err := readStamp(path)
	if err != nil {
		return nil, err
	}
	// The index comes first, because its lock stands for the whole directory.
	ix, err := index.OpenEmbeddedIf(filepath.Join(path, IndexFile), func(s index.Survey) error {
		if err := checkFit(path, s, last); err != nil {
			return fmt.Errorf("%w; %s", err, advice)
		}
		return os.MkdirAll(filepath.Join(path, ObjectsDir), 0o700)
	})
	if errors.Is(err, index.ErrDamaged) {
		return nil, fmt.Errorf("%w; %s", err, advice)
	} else if err != nil {
		return nil, err
	}
	d := &Dir{Embedded: ix, reserve: newReserve(filepath.Join(path, reserveFile), troubles)}
	d.file = &fileWatch{index: ix, dir: path, troubles: troubles}
	watch := newClockWatch(c, last.Time)
	if err := d.start(path, c); err != nil {
		return nil, errors.Join(err, ix.Close())
	}
	for name, damage := range ix.Survey().Damage {
		if damage != nil {
			troubles.Set(trouble.IndexDamaged, name, fmt.Errorf("%s: %w; nothing of this namespace is deleted until millrace repair has been run", IndexFile, damage))
		}
	}
	ctx, stop := context.WithCancel(context.Background())
	d.stop = stop
	d.watcher.Go(func() { d.watch(ctx, watch) })
	return d, nil
}

func (d *Dir) start(path string, c *clock.Clock) error {
	store, err := segment.OpenDir(filepath.Join(path, ObjectsDir))
	if err != nil {
		return err
	}
	d.Store = reservingStore{store, d.reserve}
	if d.stamp, err = openStamper(path, d.Survey().Origin, c); err != nil {
		return err
	}
	// The last run may have ended between a deletion and its scrub. On a full disk, a later one must do.
	if err := d.Scrub(slices.Collect(maps.Keys(d.Survey().Damage))...); err != nil && !isNoSpace(err) {
		return errors.Join(err, d.stamp.close())
	}
	return segment.SyncDir(filepath.Dir(filepath.Clean(path)))
}

// checkFit refuses an index that may not name all the segments, since upkeep would take the others for orphans.
func checkFit(path string, s index.Survey, last stamp) error {
	empty := s.ID == "" && len(s.Damage) == 0
	if _, err := os.Stat(filepath.Join(path, ObjectsDir)); s.ID != "" && s.Commits > 0 && errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%s has commits, but the directory %s is missing (if it is lost for good, create an empty one)", IndexFile, ObjectsDir)
	}
	for _, name := range Namespaces(path) {
		if _, known := s.Damage[name]; !known && empty {
			return fmt.Errorf("%s holds segments, but %s is missing or empty", ObjectsDir, IndexFile)
		} else if !known {
			return fmt.Errorf("%s holds segments of the namespace %q, of which %s knows nothing", ObjectsDir, name, IndexFile)
		}
	}
	switch {
	case last.Commits == 0:
	case empty:
		return fmt.Errorf("%s is missing or empty, and had %d commits", IndexFile, last.Commits)
	case s.ID != "" && s.ID != last.ID:
		return fmt.Errorf("%s belongs to another data directory: its id is %s, and %s has %s", IndexFile, s.ID, stampFile, last.ID)
	case s.Commits < last.Commits:
		return fmt.Errorf("%s is an older copy, or has lost its last commits: it has %d, and %s has seen %d", IndexFile, s.Commits, stampFile, last.Commits)
	}
	return nil
}

// Namespaces lists those that have a segment.
func Namespaces(path string) (names []string) {
	dirs, _ := fs.Glob(os.DirFS(filepath.Join(path, ObjectsDir)), strings.TrimSuffix(segment.ObjectPrefix("*"), "/"))
	for _, dir := range dirs {
		if f, err := os.Open(filepath.Join(path, ObjectsDir, dir)); err == nil {
			if first, _ := f.Readdirnames(1); len(first) > 0 {
				names = append(names, filepath.Dir(dir))
			}
			f.Close()
		}
	}
	return names
}

// Commit implements index.Index.
func (d *Dir) Commit(ctx context.Context, namespace string, txns []index.Txn) (result index.Result, err error) {
	commit := func(txns []index.Txn) (index.Result, error) { return d.Embedded.Commit(ctx, namespace, txns) }
	err = d.reserve.write(func(full bool) (err error) {
		if full {
			result, err = index.CommitWithoutGrowth(txns, commit)
		} else {
			result, err = commit(txns)
		}
		return err
	})
	if err == nil {
		d.stamp.write(d.Survey().Origin)
	}
	return result, err
}

// Ping implements index.Index. It also fails while the keys cannot be read, since no request could then be served.
func (d *Dir) Ping(ctx context.Context) error {
	_, err := d.Read(ctx, state.SystemNamespace, index.Query{})
	return cmp.Or(d.Embedded.Ping(ctx), err)
}

// Full reports whether the disk is so full that appends are refused.
func (d *Dir) Full() bool { return d.reserve.spent() }

func (d *Dir) watch(ctx context.Context, clockWatch *clockWatch) {
	const tick, stampEvery = 250 * time.Millisecond, 240
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for ticks := 1; ; ticks++ {
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
		clockWatch.look()
		d.file.look(ctx)
		if d.reserve.restore(); ticks%stampEvery == 0 {
			d.stamp.write(d.Survey().Origin)
		}
	}
}

// Close implements index.Index.
func (d *Dir) Close() error {
	d.stop()
	d.watcher.Wait()
	d.file.look(context.Background())
	return cmp.Or(d.Embedded.Close(), d.stamp.close())
}
