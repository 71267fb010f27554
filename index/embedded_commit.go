package index

import (
	"bytes"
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
	e.durable.Lock()
	defer e.durable.Unlock()
	tx, err := e.db.Begin(true)
	if err != nil {
		return Result{}, err
	}
	defer func() { _ = tx.Rollback() }() // fails harmlessly after Commit

	c, err := beginCommit(tx, namespace)
	if err != nil {
		return Result{}, err
	}
	outcomes := make([]Outcome, len(txns))
	for i, txn := range txns {
		if txn.After > 0 && outcomes[txn.After-1].Status != Applied {
			outcomes[i].Status = Skipped
		} else if outcomes[i], err = c.try(txn); err != nil {
			return Result{}, err
		}
	}
	if len(c.Writes) > 0 {
		if err := c.record(); err != nil {
			return Result{}, err
		}
		if err := tx.Commit(); err != nil {
			return Result{}, err
		}
		offer(e.notices, Notice{Namespace: namespace, Commit: c.Commit, Logs: wokenLogs(txns)})
	}
	return Result{Commit: c.Commit, Outcomes: outcomes}, nil
}

// fileCommit does in a bbolt transaction what commit.lua does in Redis.
type fileCommit struct {
	Change
	namespace, values, extents, changes *bolt.Bucket
}

func beginCommit(tx *bolt.Tx, namespace string) (*fileCommit, error) {
	b, err := tx.CreateBucketIfNotExists([]byte(namespace))
	if err != nil {
		return nil, err
	}
	c := &fileCommit{namespace: b}
	c.Commit, c.Lamport = readCounters(b)
	var errs [3]error
	c.values, errs[0] = b.CreateBucketIfNotExists(valuesBucket)
	c.extents, errs[1] = b.CreateBucketIfNotExists(extentsBucket)
	c.changes, errs[2] = b.CreateBucketIfNotExists(changesBucket)
	return c, errors.Join(errs[:]...)
}

func (c *fileCommit) try(txn Txn) (o Outcome, err error) {
	if txn.Made > 0 && txn.Made < uint64(DecodeHorizon(c.values.Get([]byte(HorizonKey))).UnixMilli()) {
		return Outcome{Status: TooOld}, nil
	}
	o.Status = Applied
	for _, g := range txn.Guards {
		if !g.holds(c.values.Get([]byte(g.key))) {
			return c.conflict(txn.Guards)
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
	log, err := decodeLog(c.values.Get(key))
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
	log, err := decodeLog(c.values.Get(key))
	if seq = min(seq, log.Next-min(spared, log.Next)); err != nil || seq <= log.Start {
		return err
	}
	log.Start = seq
	return c.write(WritePut, key, log.encode())
}

func (c *fileCommit) write(kind WriteKind, key, value []byte) error {
	c.Writes = append(c.Writes, Write{kind, key, value})
	switch kind {
	case WritePut:
		return c.values.Put(key, value)
	case WriteDelete:
		return c.values.Delete(key)
	case WriteAddExtent:
		return c.extents.Put(key[:extentKeySize], key[extentKeySize:])
	default:
		return deleteRange(c.extents, key, value)
	}
}

func deleteRange(b *bolt.Bucket, from, to []byte) error {
	// Deleting under a cursor makes it skip keys.
	var keys [][]byte
	cursor := b.Cursor()
	for key, _ := cursor.Seek(from); key != nil && bytes.Compare(key, to) < 0; key, _ = cursor.Next() {
		keys = append(keys, bytes.Clone(key))
	}
	for _, key := range keys {
		if err := b.Delete(key); err != nil {
			return err
		}
	}
	return nil
}

// record numbers the commit and logs it.
func (c *fileCommit) record() error {
	c.Commit++
	return errors.Join(
		c.namespace.Put(countersName, appendUints(nil, c.Commit, c.Lamport)),
		c.changes.Put(appendUints(nil, c.Commit), c.Encode()),
		c.changes.Delete(appendUints(nil, c.Commit-keptChanges)))
}
