package index

import (
	"context"
	_ "embed"
	"encoding/binary"
	"errors"

	"github.com/redis/go-redis/v9"
	"golang.org/x/sync/semaphore"
)

//go:embed commit.lua
var commitSource string

var commitScript = redis.NewScript(commitSource)

var errMalformedReply = errors.New("malformed reply to a commit")

// Commit implements Index.
func (r *Redis) Commit(ctx context.Context, namespace string, txns []Txn) (Result, error) {
	if err := checkCommit(namespace, txns); err != nil {
		return Result{}, err
	}
	stored, _ := r.writing.LoadOrStore(namespace, semaphore.NewWeighted(1))
	turn := stored.(*semaphore.Weighted)
	if err := turn.Acquire(ctx, 1); err != nil {
		return Result{}, err
	}
	defer turn.Release(1)

	k := r.keys(namespace)
	keys := []string{k.meta, k.values, k.listed, k.extents, k.changes, k.writer}
	args := append(make([]any, 0, 4+9*len(txns)), r.serial.Add(1), r.channel, noticeBody(namespace, wokenLogs(txns)), keptChanges)
	for _, txn := range txns {
		args = txn.appendInstructions(args)
	}
	var reply string
	err := persist(ctx, func() (err error) {
		reply, err = commitScript.Run(ctx, r.client, keys, args...).Text()
		return err
	})
	if err != nil {
		return Result{}, err
	}
	return decodeReply([]byte(reply), txns)
}

func (t Txn) appendInstructions(args []any) []any {
	sizes := make([]byte, 0, 12)
	for _, n := range [...]int{t.After, len(t.Guards), len(t.Ops)} {
		sizes = binary.BigEndian.AppendUint32(sizes, uint32(n))
	}
	args = append(args, codeBegin, sizes, "")
	for _, g := range t.Guards {
		args = append(args, g.code, g.key, g.value)
	}
	for _, op := range t.Ops {
		args = append(args, op.code, op.key, op.value)
	}
	return args
}

func decodeReply(b []byte, txns []Txn) (Result, error) {
	if len(b) < 8 {
		return Result{}, errMalformedReply
	}
	result := Result{Outcomes: make([]Outcome, len(txns))}
	b = readUints(b, &result.Commit)
	for i, txn := range txns {
		var err error
		if b, err = result.Outcomes[i].decode(b, txn.Guards); err != nil {
			return Result{}, err
		}
	}
	return result, nil
}

func (o *Outcome) decode(b []byte, guards []Guard) (rest []byte, err error) {
	if len(b) == 0 {
		return nil, errMalformedReply
	}
	switch o.Status, b = Status(b[0]), b[1:]; {
	case o.Status == Applied && len(b) >= positionSize:
		return readUints(b, &o.Position.First, &o.Position.Lamport, &o.Position.Floor), nil
	case o.Status == Skipped:
		return b, nil
	case o.Status != Conflict:
		return nil, errMalformedReply
	}
	o.Found = make([]Finding, len(guards))
	for i, g := range guards {
		value, after, ok := cutSized(b)
		if !ok {
			return nil, errMalformedReply
		}
		if o.Found[i], err = g.finding(value); err != nil {
			return nil, err
		}
		b = after
	}
	return b, nil
}
