package index

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"sync"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

// ErrInUse marks an index file that another process holds.
var ErrInUse = errors.New("in use by another process")

// The file has a bucket for its version, and one for each namespace with these inside.
var (
	formatBucket = []byte(".format")
	versionName  = []byte("version")

	valuesBucket  = []byte("values")
	extentsBucket = []byte("extents")
	changesBucket = []byte("changes")
	countersName  = []byte("counters")
)

// Embedded is the index of a single process, in one file.
type Embedded struct {
	db      *bolt.DB
	notices chan Notice
	// bbolt shows a commit to readers before its last fsync returns. A power cut could then take
	// back what a reader saw, so readers wait for the writer.
	durable sync.RWMutex
}

// OpenEmbedded opens or creates an index file, and locks it until Close.
func OpenEmbedded(path string) (*Embedded, error) {
	db, err := bolt.Open(path, 0o600, &bolt.Options{Timeout: 200 * time.Millisecond, FreelistType: bolt.FreelistMapType, NoFreelistSync: true})
	if errors.Is(err, bolterrors.ErrTimeout) {
		err = ErrInUse
	}
	if err != nil {
		return nil, fmt.Errorf("index file %s: %w", path, err)
	}
	if err := db.Update(stampVersion); err != nil {
		return nil, errors.Join(fmt.Errorf("index file %s: %w", path, err), db.Close())
	}
	return &Embedded{db: db, notices: make(chan Notice, noticeBacklog)}, nil
}

// ViewEmbedded opens an existing index file for reading. No server can use the file until Close.
func ViewEmbedded(path string) (*Embedded, error) {
	db, err := bolt.Open(path, 0o600, &bolt.Options{Timeout: 200 * time.Millisecond, ReadOnly: true})
	if errors.Is(err, bolterrors.ErrTimeout) {
		err = ErrInUse
	}
	if err != nil {
		return nil, fmt.Errorf("index file %s: %w", path, err)
	}
	err = db.View(func(tx *bolt.Tx) error {
		if format := tx.Bucket(formatBucket); format != nil && len(format.Get(versionName)) == 8 {
			return checkVersion(binary.BigEndian.Uint64(format.Get(versionName)))
		}
		return errors.New("it has no index version")
	})
	if err != nil {
		return nil, errors.Join(fmt.Errorf("index file %s: %w", path, err), db.Close())
	}
	return &Embedded{db: db}, nil
}

func stampVersion(tx *bolt.Tx) error {
	format, err := tx.CreateBucketIfNotExists(formatBucket)
	if err != nil {
		return err
	}
	if stored := format.Get(versionName); len(stored) == 8 {
		return checkVersion(binary.BigEndian.Uint64(stored))
	} else if stored != nil {
		return fmt.Errorf("malformed index version %x", stored)
	}
	return format.Put(versionName, appendUints(nil, Version))
}

// view calls read with a namespace's bucket, which is nil before its first commit.
func (e *Embedded) view(namespace string, read func(*bolt.Bucket) error) error {
	if err := checkNamespace(namespace); err != nil {
		return err
	}
	e.durable.RLock()
	defer e.durable.RUnlock()
	return e.db.View(func(tx *bolt.Tx) error { return read(tx.Bucket([]byte(namespace))) })
}

func readCounters(namespace *bolt.Bucket) (commit, lamport uint64) {
	if stored := namespace.Get(countersName); len(stored) == 2*8 {
		readUints(stored, &commit, &lamport)
	}
	return commit, lamport
}

// Read implements Index.
func (e *Embedded) Read(_ context.Context, namespace string, q Query) (Snapshot, error) {
	s := q.Nothing()
	err := e.view(namespace, func(b *bolt.Bucket) (err error) {
		if b == nil {
			return nil
		}
		s.Commit, _ = readCounters(b)
		values := b.Bucket(valuesBucket)
		for i, key := range q.Keys {
			s.Values[i] = bytes.Clone(values.Get([]byte(key)))
		}
		for i, log := range q.Logs {
			if s.Logs[i], err = decodeLog(values.Get([]byte(logKey(log)))); err != nil {
				return err
			}
		}
		for i, r := range q.Extents {
			if s.Extents[i], err = readExtents(b.Bucket(extentsBucket).Cursor(), r); err != nil {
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

func readExtents(c *bolt.Cursor, r ExtentRange) ([]Extent, error) {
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
		extent, err := r.decode(append(bytes.Clone(key), value...))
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

// Notices implements Index.
func (e *Embedded) Notices() <-chan Notice { return e.notices }

// Ping implements Index.
func (e *Embedded) Ping(context.Context) error {
	return e.db.View(func(*bolt.Tx) error { return nil })
}

// Close implements Index.
func (e *Embedded) Close() error { return e.db.Close() }
