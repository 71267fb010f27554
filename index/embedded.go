package index

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

// ErrInUse marks an index file that another process holds.
var ErrInUse = errors.New("in use by another process")

// The file has a bucket for its version and Origin, and one for each namespace with these inside.
var (
	formatBucket = []byte(".format")
	versionName  = []byte("version")
	originName   = []byte("origin")

	valuesBucket  = []byte("values")
	extentsBucket = []byte("extents")
	changesBucket = []byte("changes")
	countersName  = []byte("counters")
)

// Embedded is the index of a single process, in one file.
type Embedded struct {
	db *bolt.DB
	// file is bbolt's own. Its path may have come to name another.
	file    *os.File
	notices chan Notice
	// bbolt shows a commit to readers before its last fsync returns. A power cut could then take
	// back what a reader saw, so readers wait for the writer.
	durable sync.RWMutex
	// survey is from the opening. Its Origin follows the commits.
	survey Survey
}

func openBolt(path string, options *bolt.Options) (db *bolt.DB, err error) {
	options.Timeout = 200 * time.Millisecond
	err = contain(func() error {
		db, err = bolt.Open(path, 0o600, options)
		return err
	})
	if errors.Is(err, bolterrors.ErrTimeout) {
		err = ErrInUse
	}
	return db, err
}

// OpenEmbedded opens or creates an index file, brings it to this version, and locks it until Close.
func OpenEmbedded(path string) (*Embedded, error) {
	return OpenEmbeddedIf(path, func(Survey) error { return nil })
}

// OpenEmbeddedIf is OpenEmbedded that first lets accept refuse the file, which is then left as it is.
// A file that is absent or empty has the zero Survey.
func OpenEmbeddedIf(path string, accept func(Survey) error) (*Embedded, error) {
	var survey Survey
	if info, err := os.Stat(path); err == nil && info.Size() > 0 {
		if survey, err = SurveyFile(path, nil); err != nil {
			return nil, fmt.Errorf("index file %s: %w", path, err)
		}
	}
	if err := accept(survey); err != nil {
		return nil, err
	}
	var file *os.File
	open := func(name string, flag int, mode os.FileMode) (_ *os.File, err error) {
		file, err = os.OpenFile(name, flag, mode)
		return file, err
	}
	db, err := openBolt(path, &bolt.Options{FreelistType: bolt.FreelistMapType, NoFreelistSync: true, OpenFile: open})
	if err != nil {
		return nil, fmt.Errorf("index file %s: %w", path, err)
	}
	// The survey's lock has ended, so another process may have come between.
	err = db.View(func(tx *bolt.Tx) (err error) {
		if tx.Bucket(formatBucket) != nil {
			_, survey.Origin, err = readFormat(tx)
		}
		return err
	})
	if survey.form = checksummed; err == nil && survey.ID == "" {
		err = db.Update(func(tx *bolt.Tx) (err error) {
			survey.Origin, err = upgrade(tx)
			return err
		})
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("index file %s: %w", path, err), db.Close())
	}
	return &Embedded{db: db, file: file, notices: make(chan Notice, noticeBacklog), survey: survey}, nil
}

// ViewEmbedded opens an existing index file for reading. No server can use the file until Close.
func ViewEmbedded(path string) (*Embedded, error) {
	survey, err := SurveyFile(path, nil)
	if err != nil {
		return nil, fmt.Errorf("index file %s: %w", path, err)
	}
	db, err := openBolt(path, &bolt.Options{ReadOnly: true})
	if err != nil {
		return nil, fmt.Errorf("index file %s: %w", path, err)
	}
	return &Embedded{db: db, survey: survey}, nil
}

// Survey is what the opening found, with the Origin as it is now.
func (e *Embedded) Survey() Survey {
	e.durable.RLock()
	defer e.durable.RUnlock()
	return e.survey
}

func (e *Embedded) checkUsable(namespace string) error {
	if err := e.survey.unsafe[namespace]; err != nil {
		return fmt.Errorf("namespace %s: %w", namespace, err)
	}
	return checkNamespace(namespace)
}

// view calls read with a namespace's bucket, which is nil before its first commit.
func (e *Embedded) view(namespace string, read func(*bolt.Bucket) error) error {
	if err := e.checkUsable(namespace); err != nil {
		return err
	}
	e.durable.RLock()
	defer e.durable.RUnlock()
	return contain(func() error {
		return e.db.View(func(tx *bolt.Tx) error {
			if err := e.checkOrigin(tx); err != nil {
				return err
			}
			return read(tx.Bucket([]byte(namespace)))
		})
	})
}

// Read implements Index.
func (e *Embedded) Read(_ context.Context, namespace string, q Query) (Snapshot, error) {
	s := q.Nothing()
	err := e.view(namespace, func(b *bolt.Bucket) (err error) {
		if b == nil {
			return nil
		}
		form, values := e.survey.form, b.Bucket(valuesBucket)
		counted, err := readCounters(namespace, b, form)
		if s.Commit = counted.commit; err != nil {
			return err
		}
		for i, key := range q.Keys {
			if s.Values[i], err = form.value(key, bytes.Clone(values.Get([]byte(key)))); err != nil {
				return err
			}
		}
		for i, log := range q.Logs {
			if s.Logs[i], err = form.log(logKey(log), values.Get([]byte(logKey(log)))); err != nil {
				return err
			}
		}
		for i, r := range q.Extents {
			if s.Extents[i], err = readExtents(b.Bucket(extentsBucket).Cursor(), r, form); err != nil {
				return err
			}
		}
		for i, scan := range q.Scans {
			s.Scans[i] = scanKeys(values.Cursor(), scan)
		}
		return nil
	})
	return s, err
}

func readExtents(c *bolt.Cursor, r ExtentRange, form layout) ([]Extent, error) {
	from, to := r.bounds()
	key, value := c.Seek(from)
	step := c.Next
	if r.Reverse {
		if key, _ = c.Seek(to); key == nil {
			key, value = c.Last()
		} else {
			key, value = c.Prev()
		}
		step = c.Prev
	}
	var extents []Extent
	for ; key != nil && len(extents) < r.Limit && bytes.Compare(key, from) >= 0 && bytes.Compare(key, to) < 0; key, value = step() {
		extent, err := r.read(form, append(bytes.Clone(key), value...))
		if err != nil {
			return nil, err
		}
		extents = append(extents, extent)
	}
	return extents, nil
}

func scanKeys(c *bolt.Cursor, s Scan) []string {
	from, to := s.bounds()
	var keys []string
	for key, _ := c.Seek([]byte(from)); key != nil && string(key) < to && len(keys) < s.Limit; key, _ = c.Next() {
		keys = append(keys, string(key))
	}
	return keys
}

// Changes implements Index.
func (e *Embedded) Changes(_ context.Context, namespace string, after uint64, limit int) ([]Change, error) {
	var changes []Change
	err := e.view(namespace, func(b *bolt.Bucket) error {
		if b == nil {
			return nil
		}
		c := b.Bucket(changesBucket).Cursor()
		for key, value := c.Seek(appendUints(nil, after+1)); key != nil && len(changes) < limit; key, value = c.Next() {
			change, err := DecodeChange(bytes.Clone(value))
			if err != nil {
				return err
			}
			changes = append(changes, change)
		}
		return nil
	})
	return changes, err
}

// Await implements Index.
func (e *Embedded) Await(context.Context, string, Point) error { return nil }

// Notices implements Index.
func (e *Embedded) Notices() <-chan Notice { return e.notices }

// Ping implements Index. It fails with ErrMoved or ErrOverwritten if the file is no longer the one that was opened.
func (e *Embedded) Ping(context.Context) error {
	e.durable.RLock()
	defer e.durable.RUnlock()
	return cmp.Or(e.checkPath(), contain(func() error { return e.db.View(e.checkOrigin) }))
}

// Close implements Index.
func (e *Embedded) Close() error { return e.db.Close() }
