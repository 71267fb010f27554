package state

import (
	"encoding/json"
	"slices"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/clock"
)

// Rule decides what to write, or refuses with an error. It may run many times and on wrong
// guesses, so it must do nothing but call tx and overwrite its own results. It must not block.
type Rule func(tx *Tx) error

// Tx is a rule's view of one namespace.
type Tx struct {
	round *round
	found []keyed
	// reads matches the guards, but for one on a tail, which comes last.
	reads  []keyed
	writes []keyed
	tail   *index.Guard
	ops    []index.Op
	probe  uint64
	made   uint64
	grows  bool
}

type keyed struct {
	key   string
	value *Value
}

func find(list []keyed, key string) (*Value, bool) {
	for _, k := range slices.Backward(list) {
		if k.key == key {
			return k.value, true
		}
	}
	return nil, false
}

// Get returns what a key holds, and makes the transaction depend on that.
func (tx *Tx) Get(key string) *Value {
	if v, ok := find(tx.writes, key); ok {
		return v
	}
	v, ok := find(tx.reads, key)
	if !ok {
		v = tx.round.guess(key, tx.found)
		tx.reads = append(tx.reads, keyed{key, v})
	}
	return v
}

// Put sets a key to bytes that must not be empty.
func (tx *Tx) Put(key string, stored []byte) {
	tx.writes = append(tx.writes, keyed{key, &Value{stored: stored}})
	tx.ops = append(tx.ops, index.Put(key, stored))
}

// Delete removes a key.
func (tx *Tx) Delete(key string) {
	tx.writes = append(tx.writes, keyed{key, nil})
	tx.ops = append(tx.ops, index.Delete(key))
}

// Do adds operations whose effects no rule reads through Get in the same commit.
func (tx *Tx) Do(ops ...index.Op) { tx.ops = append(tx.ops, ops...) }

// RequireTail refuses the transaction with a *TailMismatch unless a log's next number is next.
func (tx *Tx) RequireTail(log, next uint64) {
	guard := index.TailIs(log, next)
	tx.tail = &guard
}

// Names says that the transaction names segments made at or after a time in Unix milliseconds.
// It is refused with ErrSwept if they are so old that they may have been swept.
func (tx *Tx) Names(made uint64) { tx.made = made }

// Grow says that the transaction adds what users can add without limit. It is refused with ErrFull while
// storage is full, when all other transactions go through.
func (tx *Tx) Grow() { tx.grows = true }

// Time is when the rule runs.
func (tx *Tx) Time() clock.Reading { return tx.round.store.Clock.Read() }

// Probe makes the result carry a log's position, even if the rule refuses.
// It is for rules that do not append.
func (tx *Tx) Probe(log uint64) { tx.probe = log }

// Get decodes the JSON that a key holds, or returns nil. The result must not be changed.
func Get[T any](tx *Tx, key string) (*T, error) { return Decode[T](tx.Get(key)) }

// Put sets a key to the JSON of value.
func Put(tx *Tx, key string, value any) error {
	stored, err := json.Marshal(value)
	if err == nil {
		tx.Put(key, stored)
	}
	return err
}

func (tx *Tx) refuse() { tx.writes, tx.ops, tx.tail, tx.made, tx.grows = nil, nil, nil, 0, false }

func (tx *Tx) build(after int, express bool) index.Txn {
	txn := index.Txn{After: after, Made: tx.made, Guards: make([]index.Guard, len(tx.reads)), Ops: tx.ops, Essential: !tx.grows, Express: express}
	for i, r := range tx.reads {
		txn.Guards[i] = index.Equal(r.key, r.value.Bytes())
	}
	if tx.tail != nil {
		txn.Guards = append(txn.Guards, *tx.tail)
	}
	if tx.probe != 0 {
		txn.Ops = append(txn.Ops, index.Append(tx.probe, index.Run{}))
	}
	return txn
}
