package index

import (
	"bytes"
	"encoding/binary"
	"slices"
	"strings"
	"time"
)

// MaxSeq is the highest sequence number: Lua counts exactly only so far.
const MaxSeq = 1<<53 - 1

// Txn applies its operations if all its guards hold. It sees the earlier transactions of its commit.
//
// Keys must not be empty, start with a zero byte or pass MaxKeySize, and values must not be empty.
type Txn struct {
	// After, if positive, is the place (from 1) of an earlier transaction of the commit.
	// This one is skipped unless that one was applied.
	After int
	// Made, if set, is a time in Unix milliseconds no later than the making of any segment that
	// the transaction names. It is refused as TooOld if that is before the horizon.
	Made   uint64
	Guards []Guard
	Ops    []Op
	// Essential lets the transaction through while the index is full, so it must free room or take little.
	// Any other is then refused as Full.
	Essential bool
	// Express is set if only express streams show what the transaction does.
	Express bool
	// Riders counts the other appends that share the transaction.
	Riders int
	// Epoch, if set, is that of an earlier Result. The transaction is skipped if that commit may have been lost since.
	Epoch uint64
}

// alters reports whether the transaction does more to a log or its entry than append.
func (t *Txn) alters() bool {
	return slices.ContainsFunc(t.Ops, func(op Op) bool {
		return op.code == codeTrim || (op.code == codePut || op.code == codeDelete) && (op.key[0] == 0 || strings.HasPrefix(op.key, EntryPrefix))
	})
}

// HorizonKey holds a time in Unix milliseconds, as 8 bytes big-endian. Segments from before it
// may have been swept, so nothing may come to name them.
const HorizonKey = "h"

// DecodeHorizon reads what HorizonKey holds, which may be nothing.
func DecodeHorizon(stored []byte) time.Time {
	if len(stored) != 8 {
		return time.UnixMilli(0)
	}
	return time.UnixMilli(int64(binary.BigEndian.Uint64(stored)))
}

// The codes are commit.lua's instructions.
const (
	codeEqual       = "="
	codeTail        = "#"
	codePut         = "P"
	codeDelete      = "D"
	codeAppend      = "A"
	codeReceipt     = "R"
	codeTrim        = "S"
	codeAddExtent   = "E"
	codeDropExtents = "X"
	codeWake        = "W"
)

// Guard is a condition of a transaction.
type Guard struct {
	code  string
	key   string
	value []byte
}

// Equal holds if key has value, or if key is absent and value is nil.
func Equal(key string, value []byte) Guard { return Guard{codeEqual, key, value} }

// TailIs holds if the next record of the log would get sequence number next.
func TailIs(log, next uint64) Guard { return Guard{codeTail, logKey(log), appendUints(nil, next)} }

func (g Guard) holds(current []byte) bool {
	if g.code == codeTail {
		if current == nil {
			current = Log{}.encode()
		}
		return bytes.HasPrefix(current, g.value)
	}
	return bytes.Equal(current, g.value)
}

// Op is a write.
type Op struct {
	code  string
	key   string
	value []byte
}

// Put sets a key.
func Put(key string, value []byte) Op { return Op{codePut, key, value} }

// Delete removes a key.
func Delete(key string) Op { return Op{codeDelete, key, nil} }

// Append gives a run the log's next positions and the namespace's next Lamport numbers.
// An empty run changes nothing, and reports where the log stands.
func Append(log uint64, r Run) Op {
	return Op{codeAppend, logKey(log), r.appendTo(make([]byte, 0, runSize+len(r.Locator)))}
}

// Receipt sets key to the position that the transaction's last Append was given, and a note.
func Receipt(key string, note []byte) Op { return Op{codeReceipt, key, note} }

// Trim raises a log's start to seq, or to its tail if that is lower. The extents stay.
func Trim(log, seq uint64) Op { return TrimSparing(log, seq, 0) }

// TrimSparing is Trim that leaves at least the log's last few records.
func TrimSparing(log, seq, last uint64) Op {
	return Op{codeTrim, logKey(log), appendUints(nil, min(seq, MaxSeq), min(last, MaxSeq))}
}

// SetLog overwrites a log's state, as for a fork that starts above zero.
func SetLog(log uint64, l Log) Op { return Put(logKey(log), l.encode()) }

// DeleteLog forgets a log's state. The extents stay.
func DeleteLog(log uint64) Op { return Delete(logKey(log)) }

// AddExtent stores an extent in a range that DropExtents has cleared.
func AddExtent(log uint64, e Extent) Op { return Op{codeAddExtent, string(e.encode(log)), nil} }

// DropExtents removes the extents of a log that end after from and no later than to.
func DropExtents(log, from, to uint64) Op {
	return Op{codeDropExtents, string(extentKey(log, min(from, MaxSeq)+1)), extentKey(log, min(to, MaxSeq)+1)}
}

// Wake names a log in the commit's notice, as Append does.
func Wake(log uint64) Op { return Op{codeWake, logKey(log), nil} }

func wokenLogs(txns []Txn) []uint64 {
	var logs []uint64
	for _, txn := range txns {
		for _, op := range txn.Ops {
			if op.code == codeAppend || op.code == codeWake {
				logs = append(logs, binary.BigEndian.Uint64([]byte(op.key[1:])))
			}
		}
	}
	slices.Sort(logs)
	return slices.Compact(logs)
}

// Size is about how many bytes the transaction adds to the change log.
func (t Txn) Size() (size int) {
	for _, op := range t.Ops {
		size += 2*len(op.key) + len(op.value) + logSize
	}
	return size
}

// Status is what became of a transaction.
type Status byte

// The values are those of commit.lua's reply.
const (
	Applied  Status = 'A'
	Conflict Status = 'C' // a guard did not hold
	Skipped  Status = 'S' // the transaction named by After was not applied, or Epoch has passed
	TooOld   Status = 'O' // Made is before the horizon
	Full     Status = 'F' // it is not Essential, and there is no room
)

// Outcome is the result of one transaction.
type Outcome struct {
	Status Status
	// Position is that of the last Append, if Applied.
	Position Position
	// Found has what each guard found, if Conflict.
	Found []Finding
}

// Finding is what one guard found.
type Finding struct {
	Held  bool
	Value []byte // for Equal
	Log   Log    // for TailIs
}

func (g Guard) finding(stored []byte) (f Finding, err error) {
	if len(stored) == 0 {
		stored = nil
	}
	current, err := checksummed.value(g.key, stored)
	if err != nil {
		return f, err
	}
	f.Held = g.holds(current)
	if g.code == codeTail {
		f.Log, err = decodeLog(current)
	} else if len(current) > 0 {
		f.Value = bytes.Clone(current)
	}
	return f, err
}

// Result is the result of a commit.
type Result struct {
	// Commit counts the namespace's commits that changed something, this one included.
	Commit   uint64
	Outcomes []Outcome
	Waits    Waits
	// Epoch changes when earlier commits of this Index may have been lost.
	Epoch uint64
}
