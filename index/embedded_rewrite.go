package index

import (
	"bytes"
	"crypto/rand"
	"errors"
	"os"

	bolt "go.etcd.io/bbolt"
)

// upgrade brings a new file, or one of version 1, to this version. It is one transaction, so it happens whole or not at all.
func upgrade(tx *bolt.Tx) (Origin, error) {
	o := Origin{ID: rand.Text()}
	var names []string
	if err := tx.ForEach(func(name []byte, _ *bolt.Bucket) error { names = append(names, string(name)); return nil }); err != nil {
		return o, err
	}
	for _, name := range names {
		if name == string(formatBucket) {
			continue
		}
		b := tx.Bucket([]byte(name))
		c, err := readCounters(name, b, bare)
		if err != nil {
			return o, err
		}
		var valuesErr, extentsErr error
		c.values, valuesErr = rewrite(b.Bucket(valuesBucket), func(key, value []byte) []byte { return sealValue(string(key), value) })
		c.extents, extentsErr = rewrite(b.Bucket(extentsBucket), func(key, value []byte) []byte {
			return sealExtent(append(bytes.Clone(key), value...))[len(key):]
		})
		if err := errors.Join(valuesErr, extentsErr, b.Put(countersName, c.encode(name))); err != nil {
			return o, err
		}
		o.Commits += c.commit
	}
	format, err := tx.CreateBucketIfNotExists(formatBucket)
	if err != nil {
		return o, err
	}
	return o, errors.Join(format.Put(versionName, appendUints(nil, Version)), o.put(tx))
}

func (o Origin) put(tx *bolt.Tx) error {
	return tx.Bucket(formatBucket).Put(originName, sealValue(string(originName), append(appendUints(nil, o.Commits), o.ID...)))
}

func rewrite(b *bolt.Bucket, change func(key, value []byte) []byte) (count uint64, err error) {
	c := b.Cursor()
	for key, value := c.First(); key != nil; key, value = c.Next() {
		key = bytes.Clone(key)
		if err := b.Put(key, change(key, value)); err != nil {
			return 0, err
		}
		c.Seek(key) // a write unsettles the cursor
		count++
	}
	return count, nil
}

// Load fills a namespace that is empty, in one commit.
func (e *Embedded) Load(namespace string, m *Image) error {
	return e.update(namespace, func(c *fileCommit) error {
		c.Lamport = m.Lamport
		for w := range m.Writes(NewImage()) {
			if err := c.write(w.Kind, w.Key, w.Value); err != nil {
				return err
			}
		}
		return nil
	})
}

// Scrub removes what the file still holds of deleted values: the change logs of those namespaces, and all free pages.
func (e *Embedded) Scrub(namespaces ...string) error {
	e.durable.Lock()
	defer e.durable.Unlock()
	err := e.db.Update(func(tx *bolt.Tx) error {
		if err := e.checkOrigin(tx); err != nil {
			return err
		}
		for _, name := range namespaces {
			if b := tx.Bucket([]byte(name)); b != nil {
				deleted := b.DeleteBucket(changesBucket)
				if _, err := b.CreateBucket(changesBucket); err != nil {
					return errors.Join(deleted, err)
				}
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	// The lock keeps out every transaction that could use a free page.
	return e.db.View(func(tx *bolt.Tx) error { return zeroFreePages(tx, e.file) })
}

func zeroFreePages(tx *bolt.Tx, file *os.File) error {
	size := tx.DB().Info().PageSize
	zeros, content := make([]byte, size), make([]byte, size)
	for id := 0; ; id++ {
		page, err := tx.Page(id)
		if err != nil || page == nil {
			return err
		} else if page.Type != "free" {
			continue
		}
		at := int64(id) * int64(size)
		if _, err = file.ReadAt(content, at); err == nil && !bytes.Equal(content, zeros) {
			_, err = file.WriteAt(zeros, at)
		}
		if err != nil {
			return err
		}
	}
}
