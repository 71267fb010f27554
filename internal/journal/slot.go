package journal

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/segment"
)

// A slot's name follows from the slots before it, and a conditional PUT lets only one writer have it.
// So a Redis that has gone back, or has been replaced, meets a slot that it did not assign, and a recovery
// ends a history by putting a seal in the next. Three things remain to be guarded:
//
//   - Slots are written at the same time, so one that has won its name may follow one that has lost.
//     Each has the stamp of the commit before it, which shows a reader that (chain.go).
//   - A name is free again once its slot is pruned (lookout.go).
//   - A store may have no conditional PUT. The writer then reads the fence after each slot.

// errSlotTaken is the journal going on without the commits of this Redis.
var errSlotTaken = errors.New("the journal has other commits in the place of a slot")

// slotHeader starts a slot's content. A seal is a slot with no changes.
//
//	done:u64 shipped:u64 after:u64 stamp:u64
type slotHeader struct {
	// These are as in index.Slot.
	Done, Shipped, After, Stamp uint64
}

type slotContent struct {
	slotHeader
	changes []index.Change
}

func encodeSlot(h slotHeader, changes [][]byte) []byte {
	content, _ := binary.Append(nil, binary.BigEndian, h) // it has a fixed size
	return append(content, joinChanges(changes)...)
}

func decodeSlot(content []byte) (s slotContent, err error) {
	size, err := binary.Decode(content, binary.BigEndian, &s.slotHeader)
	if err != nil {
		return s, fmt.Errorf("%w: is too short for a slot", segment.ErrDamaged)
	}
	s.changes, err = splitChanges(content[size:])
	return s, err
}

// writeSlot returns nil only if the slot is in the journal for good, provided that all before it are.
func (n *namespace) writeSlot(f index.Fence, slot *index.Slot) error {
	ctx, cancel := context.WithTimeout(context.Background(), n.Timeout)
	defer cancel()
	name, t := slotName(f.History, slot.Number, slot.First).in(n.name), termsOfToken(f.Token)
	stored := encodeObject(name, encodeSlot(slotHeader{slot.Done, slot.Shipped, slot.After, slot.Stamp}, slot.Changes))
	n.lookAhead(f.History, t.window())
	put := n.store.Put
	if n.conditional {
		put = n.store.Create
	}
	began := time.Now()
	err := put(ctx, name, stored)
	ended, existed := time.Now(), errors.Is(err, segment.ErrExists)
	switch {
	case existed:
		err = n.compareSlot(ctx, name, slot)
	case err == nil:
		n.pace.note(ended.Sub(began))
	default:
		err = fmt.Errorf("write the journal: %w", err)
	}
	// The slot that was there may be from a frontend that has no conditional PUT, and lie on top of a seal.
	if err == nil && (existed || !n.conditional || !t.conditional) {
		err = n.checkFence(ctx, f.History)
	}
	if err != nil {
		return err
	}
	return n.checkNotPruned(ctx, f.History, slot.First, ended, t.window())
}

func (n *namespace) compareSlot(ctx context.Context, name string, mine *index.Slot) error {
	found, err := get(ctx, n.Journal, name, decodeSlot)
	if isFlaw(err) || err == nil && (len(found.changes) != len(mine.Changes) || found.Stamp != mine.Stamp) {
		return fmt.Errorf("%w: %s", errSlotTaken, name)
	}
	return err
}

// checkFence proves that no later history had begun before now. A recovery writes the fence and then
// lists the journal; a writer writes a slot and then reads the fence. So one sees the other,
// with no conditional PUT and whichever Redis each of them is talking to.
func (n *namespace) checkFence(ctx context.Context, history uint64) error {
	began := time.Now()
	_, err := n.store.Get(ctx, fenceName(n.name, history+1), 0, segment.Whole)
	if err != nil && !errors.Is(err, segment.ErrMissing) {
		return fmt.Errorf("read the journal's fence: %w", err)
	}
	if err == nil {
		n.end(history)
		return index.ErrStale
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.known.History == history && began.After(n.checked) {
		n.checked = began
	}
	return nil
}
