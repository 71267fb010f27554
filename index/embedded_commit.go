package index

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"

	bolt "go.etcd.io/bbolt"
)

// Commit implements Index.
func (e *Embedded) Commit(_ context.Context, namespace string, txns []Txn) (Result, error) {
	if err := checkCommit(namespace, txns); err != nil {
		return Result{}, err
	}
	result, changed := Result{Outcomes: make([]Outcome, len(txns))}, false
	err := e.update(namespace, func(c *fileCommit) (err error) {
		for i, txn := range txns {
			if txn.After > 0 && result.Outcomes[txn.After-1].Status != Applied {
				result.Outcomes[i].Status = Skipped
			} else if result.Outcomes[i], err = c.try(txn); err != nil {
				return err
			}
		}
		if result.Commit, changed = c.Commit, len(c.Writes) > 0; changed {
			result.Commit++
		}
		return nil
	})
	if err != nil {
		return Result{}, err
	}
	if changed {
		offer(e.notices, Notice{Namespace: namespace, Commit: result.Commit, Logs: wokenLogs(txns)})
	}
	return result, nil
}

// update makes one commit of what build writes, if that is anything.
func (e *Embedded) update(namespace string, build func(*fileCommit) error) error {
	e.durable.Lock()
	defer e.durable.Unlock()
	if err := cmp.Or(e.checkUsable(namespace), e.checkPath()); err != nil {
		return err
	}
	tx, err := e.db.Begin(true)
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }() // fails harmlessly after Commit

	return contain(func() error {
		if err := e.checkOrigin(tx); err != nil {
			return err
		}
		c, err := beginCommit(tx, namespace)
		if err == nil {
			err = build(c)
		}
		if err != nil || len(c.Writes) == 0 {
			return err
		}
		origin := e.survey.Origin
		origin.Commits++
		if err := errors.Join(c.record(namespace), origin.put(tx)); err != nil {
			return err
		}
		if err = tx.Commit(); err == nil {
			e.survey.Origin = origin
			return e.checkPath()
		}
		return e.afterFailure(origin, err)
	})
}

// afterFailure keeps the cause of a failed commit for errors.Is only if the commit was surely not made,
// so that a caller does not repeat one. After a failed sync, bbolt may go on from the commit all the same.
func (e *Embedded) afterFailure(tried Origin, cause error) error {
	err := e.db.View(func(tx *bolt.Tx) (err error) {
		_, e.survey.Origin, err = readFormat(tx)
		return err
	})
	if err != nil || e.survey.Origin == tried {
		return errors.New(cause.Error())
	}
	return cause
}

// fileCommit does in a bbolt transaction what commit.lua does in Redis.
type fileCommit struct {
	Change
	counted                             counters
	namespace, values, extents, changes *bolt.Bucket
}

func beginCommit(tx *bolt.Tx, namespace string) (c *fileCommit, err error) {
	c = &fileCommit{namespace: tx.Bucket([]byte(namespace))}
	if c.namespace == nil {
		c.namespace, err = tx.CreateBucket([]byte(namespace))
	} else {
		c.counted, err = readCounters(namespace, c.namespace, checksummed)
	}
	if err != nil {
		return nil, err
	}
	c.Commit, c.Lamport = c.counted.commit, c.counted.lamport
	var errs [3]error
	c.values, errs[0] = c.namespace.CreateBucketIfNotExists(valuesBucket)
	c.extents, errs[1] = c.namespace.CreateBucketIfNotExists(extentsBucket)
	c.changes, errs[2] = c.namespace.CreateBucketIfNotExists(changesBucket)
	return c, errors.Join(errs[:]...)
}

func (c *fileCommit) get(key string) ([]byte, error) {
	return checksummed.value(key, c.values.Get([]byte(key)))
}

func (c *fileCommit) try(txn Txn) (o Outcome, err error) {
	if txn.Made > 0 {
		horizon, err := c.get(HorizonKey)
		if err != nil || txn.Made < uint64(DecodeHorizon(horizon).UnixMilli()) {
			return Outcome{Status: TooOld}, err
		}
	}
	o.Status = Applied
	for _, g := range txn.Guards {
		if current, err := c.get(g.key); err != nil || !g.holds(current) {
			return c.conflict(txn.Guards) // which meets the error again
		}
	}
	for _, op := range txn.Ops {
		switch key := []byte(op.key); op.code {
		case codeAppend:
			o.Position, err = c.append(key, op.value)
		case codeReceipt:
			err = c.write(WritePut, key, append(o.Position.appendTo(nil), op.value...))
		case codeTrim:
			err = c.trim(key, op.value)
		case codePut, codeDelete, codeAddExtent, codeDropExtents:
			err = c.write(WriteKind(op.code[0]), key, op.value)
		}
		if err != nil {
			return o, err
		}
	}
	return o, nil
}

func (c *fileCommit) conflict(guards []Guard) (o Outcome, err error) {
	o = Outcome{Status: Conflict, Found: make([]Finding, len(guards))}
	for i, g := range guards {
		if o.Found[i], err = g.finding(c.values.Get([]byte(g.key))); err != nil {
			return o, err
		}
	}
	return o, nil
}

func (c *fileCommit) append(key, run []byte) (Position, error) {
	log, err := checksummed.log(string(key), c.values.Get(key))
	e := Extent{Position: Position{First: log.Next, Lamport: c.Lamport, Floor: log.Time}, Before: log.Bytes}
	e.Locator = readUints(run, &e.Count, &e.Bytes, &e.MaxTime, &e.Arrived)
	if err != nil || e.Count == 0 {
		return e.Position, err
	}
	c.Lamport += e.Count
	log.Next, log.Bytes, log.Time, log.Arrived = e.End(), log.Bytes+e.Bytes, e.LastTime(), e.Arrived
	return e.Position, errors.Join(
		c.write(WritePut, key, log.encode()),
		c.write(WriteAddExtent, e.encode(binary.BigEndian.Uint64(key[1:])), nil))
}

func (c *fileCommit) trim(key, bounds []byte) error {
	var seq, spared uint64
	readUints(bounds, &seq, &spared)
	log, err := checksummed.log(string(key), c.values.Get(key))
	if seq = min(seq, log.Next-min(spared, log.Next)); err != nil || seq <= log.Start {
		return err
	}
	log.Start = seq
	return c.write(WritePut, key, log.encode())
}

func (c *fileCommit) write(kind WriteKind, key, value []byte) error {
	w := Write{kind, key, value}
	c.Writes = append(c.Writes, w)
	switch w = w.sealed(); kind {
	case WritePut:
		return putCounted(c.values, &c.counted.values, key, w.Value)
	case WriteDelete:
		if c.values.Get(key) != nil {
			c.counted.values--
		}
		return c.values.Delete(key)
	case WriteAddExtent:
		return putCounted(c.extents, &c.counted.extents, w.Key[:extentKeySize], w.Key[extentKeySize:])
	default:
		return c.dropExtents(key, value)
	}
}

func putCounted(b *bolt.Bucket, count *uint64, key, value []byte) error {
	if b.Get(key) == nil {
		*count++
	}
	return b.Put(key, value)
}

func (c *fileCommit) dropExtents(from, to []byte) error {
	// Deleting under a cursor makes it skip keys.
	var keys [][]byte
	cursor := c.extents.Cursor()
	for key, _ := cursor.Seek(from); key != nil && bytes.Compare(key, to) < 0; key, _ = cursor.Next() {
		keys = append(keys, bytes.Clone(key))
	}
	for _, key := range keys {
		if err := c.extents.Delete(key); err != nil {
			return err
		}
		c.counted.extents--
	}
	return nil
}

// record numbers the commit and logs it.
func (c *fileCommit) record(namespace string) error {
	c.Commit++
	c.counted.commit, c.counted.lamport = c.Commit, c.Lamport
	return errors.Join(
		c.namespace.Put(countersName, c.counted.encode(namespace)),
		c.changes.Put(appendUints(nil, c.Commit), c.Encode()),
		c.changes.Delete(appendUints(nil, c.Commit-keptChanges)))
}
