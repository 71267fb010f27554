package index

import (
	"context"
	_ "embed"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"strings"

	"github.com/redis/go-redis/v9"
	"golang.org/x/sync/semaphore"
)

//go:embed commit.lua
var commitSource string

var commitScript = redis.NewScript(fenceSource + commitSource)

var errMalformedReply = errors.New("malformed reply to a commit")

// Commit implements Index.
func (r *Redis) Commit(ctx context.Context, namespace string, txns []Txn) (Result, error) {
	result, _, err := r.CommitIn(ctx, namespace, Fence{}, txns)
	return result, err
}

// Await implements Index.
func (r *Redis) Await(context.Context, string, Point) error { return nil }

// The flags of commit.lua.
const (
	flagExpress = "e" // only express streams show this commit
	flagAlters  = "a" // it does more to a log or its entry than append
	flagFull    = "f" // write even if Redis is full
	flagResent  = "r" // it may have been made already
)

// stampLimit keeps commit.lua's sums of stamps exact.
const stampLimit = 1 << 50

var errUnanswered = errors.New("the index lost track of an unanswered commit")

// writerState is this frontend's in one namespace. commit.lua needs a writer's commits one at a time.
type writerState struct {
	turn *semaphore.Weighted
	// answered is the serial of the last commit that Redis has answered, in that history.
	answered, history uint64
	epoch             uint64
}

// CommitIn is Commit under a fence.
func (r *Redis) CommitIn(ctx context.Context, namespace string, f Fence, txns []Txn) (result Result, head Head, err error) {
	if err := checkCommit(namespace, txns); err != nil {
		return result, head, err
	}
	stored, _ := r.writing.LoadOrStore(namespace, &writerState{turn: semaphore.NewWeighted(1)})
	w := stored.(*writerState)
	if err := w.turn.Acquire(ctx, 1); err != nil {
		return result, head, err
	}
	defer w.turn.Release(1)
	if w.history != f.History {
		w.history, w.answered, w.epoch = f.History, 0, w.epoch+1
	}
	flags := flagsOf(txns)
	send := func(txns []Txn) (result Result, err error) {
		result, head, err = r.send(ctx, namespace, f, flags, w, txns)
		overtaken := redis.HasErrorPrefix(err, "OVERTAKEN")
		if overtaken { // by no commit of this writer, so its key is damaged
			r.client.Unlink(ctx, r.keys(namespace).writer)
		}
		if overtaken || redis.HasErrorPrefix(err, "FORGOTTEN") {
			w.answered, w.epoch = 0, w.epoch+1
			result, head, err = r.send(ctx, namespace, f, flags, w, txns)
		}
		return result, err
	}
	if result, err = send(txns); isFull(err) {
		flags += flagFull
		result, err = CommitWithoutGrowth(txns, send)
	}
	return result, head, err
}

func flagsOf(txns []Txn) (flags string) {
	if !slices.ContainsFunc(txns, func(t Txn) bool { return !t.Express }) {
		flags += flagExpress
	}
	if slices.ContainsFunc(txns, func(t Txn) bool { return t.alters() }) {
		flags += flagAlters
	}
	return flags
}

// skipOutdated has each transaction of another epoch come after itself, which it never does.
func skipOutdated(txns []Txn, epoch uint64) []Txn {
	outdated := func(t Txn) bool { return t.Epoch != 0 && t.Epoch != epoch }
	if slices.ContainsFunc(txns, outdated) {
		txns = slices.Clone(txns)
		for i := range txns {
			if outdated(txns[i]) {
				txns[i] = Txn{After: i + 1}
			}
		}
	}
	return txns
}

// send returns a refusal of Redis as it is only if the commit has surely not been made.
func (r *Redis) send(ctx context.Context, namespace string, f Fence, flags string, w *writerState, txns []Txn) (Result, Head, error) {
	const flagsAt = 6
	k, serial := r.keys(namespace), r.serial.Add(1)
	keys := append(k.shared(), k.writer)
	txns = skipOutdated(txns, w.epoch)
	numbers := appendUints(nil, serial, w.answered, rand.Uint64N(stampLimit))
	args := append(make([]any, 0, 9+4*len(txns)), f.name(), f.proof(), numbers, r.channel, noticeBody(namespace, wokenLogs(txns)), keptChanges, flags)
	args = appendTxns(args, txns)
	var (
		reply      string
		mayHaveRun bool
	)
	err := persist(ctx, func() (err error) {
		if mayHaveRun {
			args[flagsAt] = flags + flagResent
		}
		reply, err = commitScript.Run(ctx, r.client, keys, args...).Text()
		mayHaveRun = mayHaveRun || unanswered(err)
		return err
	})
	// After a refusal the record of the first attempt may be gone while its effect is not, or that attempt may be yet to arrive.
	if _, refused := errors.AsType[redis.Error](err); refused && mayHaveRun {
		return Result{}, Head{}, fmt.Errorf("%w: %s", errUnanswered, err.Error())
	} else if err != nil {
		return Result{}, Head{}, classify(err)
	}
	result, head, err := decodeReply([]byte(reply), txns)
	w.answered, result.Epoch = serial, w.epoch
	head.Last.History = f.History
	head.Awaited = head.Last
	return result, head, err
}

// isFull allows for the words that Redis 6 puts before an error from a script.
func isFull(err error) bool {
	_, refused := errors.AsType[redis.Error](err)
	return refused && strings.Contains(err.Error(), "OOM command not allowed")
}

// unanswered reports whether a call may have reached Redis, with nothing heard back.
func unanswered(err error) bool {
	_, answered := errors.AsType[redis.Error](err)
	network, _ := errors.AsType[*net.OpError](err)
	return err != nil && !answered && (network == nil || network.Op != "dial") && !errors.Is(err, redis.ErrClusterTopologyUnhealthy)
}

// plain reports whether commit.lua takes the transaction in its short form.
func (t *Txn) plain() bool {
	return t.After == 0 && len(t.Guards) == 1 && t.Guards[0].code == codeEqual && len(t.Ops) == 1 && t.Ops[0].code == codeAppend
}

// appendTxns adds the arguments that commit.lua describes. Keys go by pointer, which boxes without allocating.
func appendTxns(args []any, txns []Txn) []any {
	head, made := len(args), make([]byte, 0, 8*len(txns))
	args = append(args, nil, nil)
	for i := range txns {
		if t := &txns[i]; t.plain() {
			args, made = append(args, &t.Guards[0].key, &t.Ops[0].key), appendUints(made, t.Made)
		}
	}
	args[head], args[head+1] = len(args)+1, made
	for i := range txns {
		if t := &txns[i]; t.plain() {
			args = append(args, t.Ops[0].stored().value, t.Guards[0].stored())
		} else {
			args = t.appendInstructions(args)
		}
	}
	return args
}

func (t *Txn) appendInstructions(args []any) []any {
	sizes := make([]byte, 0, 3*4+8)
	for _, n := range [...]int{t.After, len(t.Guards), len(t.Ops)} {
		sizes = binary.BigEndian.AppendUint32(sizes, uint32(n))
	}
	args = append(args, "", appendUints(sizes, t.Made))
	for _, g := range t.Guards {
		args = append(args, g.code, g.key, g.stored())
	}
	for _, op := range t.Ops {
		op = op.stored()
		args = append(args, op.code, op.key, op.value)
	}
	return args
}

// stored is what commit.lua compares with.
func (g Guard) stored() []byte {
	if g.code == codeEqual {
		return sealValue(g.key, g.value)
	}
	return g.value
}

// stored adds the checksum, or the crc from which commit.lua makes that.
func (op Op) stored() Op {
	afterCRC := func(key string) []byte {
		return append(binary.BigEndian.AppendUint32(make([]byte, 0, 4+len(op.value)), crcOf(key, op.value)), op.value...)
	}
	switch op.code {
	case codePut:
		op.value = sealValue(op.key, op.value)
	case codeAddExtent:
		op.key = string(sealExtent([]byte(op.key)))
	case codeAppend:
		op.value = afterCRC("")
	case codeReceipt:
		op.value = afterCRC(op.key)
	}
	return op
}

func decodeReply(b []byte, txns []Txn) (result Result, head Head, err error) {
	if len(b) < 3*8 {
		return Result{}, Head{}, errMalformedReply
	}
	b = readUints(b, &head.Last.Commit, &head.Last.Stamp, &head.Shipped)
	result = Result{Commit: head.Last.Commit, Outcomes: make([]Outcome, len(txns))}
	for i, txn := range txns {
		if b, err = result.Outcomes[i].decode(b, txn.Guards); err != nil {
			return Result{}, Head{}, err
		}
	}
	return result, head, nil
}

func (o *Outcome) decode(b []byte, guards []Guard) (rest []byte, err error) {
	if len(b) == 0 {
		return nil, errMalformedReply
	}
	switch o.Status, b = Status(b[0]), b[1:]; {
	case o.Status == Applied && len(b) >= positionSize:
		return readUints(b, &o.Position.First, &o.Position.Lamport, &o.Position.Floor), nil
	case o.Status == Skipped, o.Status == TooOld:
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
