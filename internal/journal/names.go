package journal

import (
	"context"
	"fmt"
	"strings"

	"github.com/millrace-streams/millrace/segment"
)

// Every name of the journal's objects is built here; docs/formats.md lists them.

const (
	deploymentName = "deployment"
	holderName     = "_holder" // no namespace's name starts so
	backupName     = "_backup"
)

func historyDir(namespace string) string    { return namespace + "/histories/" }
func entryDir(namespace string) string      { return namespace + "/journal/" }
func checkpointDir(namespace string) string { return namespace + "/checkpoints/" }

// damagedName is where a repair keeps a copy of an object that it could not read.
func damagedName(namespace, object string) string {
	return namespace + "/damaged" + strings.TrimPrefix(object, namespace)
}

// The kinds of object under historyDir, in the order that a recovery writes them.
const (
	kindFence = "fence" // ends all earlier histories
	kindClaim = "claim" // followed by a random id and the terms; shows whether two recoveries chose one number
	kindStart = "start" // holds a start
	// Without its start, a history would look like one that never began, and all its commits would be passed over.
	kindStartCopy = "start-copy"
	// This one is followed by a commit that the journal has had and lost. It is written when only a frontend's memory tells of that.
	kindReached = "reached"
)

func historyName(namespace string, history uint64, kind string) string {
	return fmt.Sprintf("%s%016x-%s", historyDir(namespace), history, kind)
}

func fenceName(namespace string, history uint64) string {
	return historyName(namespace, history, kindFence)
}

func reachedName(namespace string, history, commit uint64) string {
	return historyName(namespace, history, fmt.Sprintf("%s-%016x", kindReached, commit))
}

// entryName stands for an object that holds the commits from First to Last. It is a slot if Slot is set.
// Others are written by a recovery, a backup or version 1.
//
// A slot's name does not have Last, since two copies of Redis must race for it. Until its chain is followed, that is First.
type entryName struct{ History, First, Last, Slot uint64 }

func slotName(history, number, first uint64) entryName {
	return entryName{history, first, first, number}
}

func rangeName(history, first, last uint64) entryName { return entryName{history, first, last, 0} }

func (e entryName) in(namespace string) string {
	if e.Slot > 0 {
		return fmt.Sprintf("%s%016x-%016x-slot-%016x", entryDir(namespace), e.History, e.First, e.Slot)
	}
	return fmt.Sprintf("%s%016x-%016x-%016x", entryDir(namespace), e.History, e.First, e.Last)
}

func parseEntryName(base string) (e entryName, ok bool) {
	var err error
	if strings.Contains(base, "-slot-") {
		_, err = fmt.Sscanf(base, "%16x-%16x-slot-%16x", &e.History, &e.First, &e.Slot)
		e.Last = e.First
	} else {
		_, err = fmt.Sscanf(base, "%16x-%16x-%16x", &e.History, &e.First, &e.Last)
	}
	return e, err == nil && e.in("") == entryDir("")+base
}

// checkpointName stands for a dump that began after the commit From. Part 0 is its manifest.
type checkpointName struct {
	History, From, ID uint64
	Part              int
}

func (c checkpointName) in(namespace string) string {
	return fmt.Sprintf("%s%016x-%016x-%016x-%d", checkpointDir(namespace), c.History, c.From, c.ID, c.Part)
}

func parseCheckpointName(base string) (c checkpointName, ok bool) {
	_, err := fmt.Sscanf(base, "%16x-%16x-%16x-%d", &c.History, &c.From, &c.ID, &c.Part)
	return c, err == nil && c.in("") == checkpointDir("")+base
}

func (c checkpointName) before(other checkpointName) bool {
	return c.History < other.History || c.History == other.History && c.From < other.From
}

type historyMark struct {
	history uint64
	kind    string
}

func (m historyMark) isClaim() bool { return strings.HasPrefix(m.kind, kindClaim) }

// reached is the commit of a kindReached, and zero for any other.
func (m historyMark) reached() (commit uint64) {
	_, _ = fmt.Sscanf(m.kind, kindReached+"-%16x", &commit)
	return commit
}

func parseHistoryName(base string) (m historyMark, ok bool) {
	_, err := fmt.Sscanf(base, "%16x-%s", &m.history, &m.kind)
	return m, err == nil
}

// listed is an object whose name was understood.
type listed[T any] struct {
	name T
	segment.Object
}

// list passes over names that it does not know.
func list[T any](ctx context.Context, j *Journal, dir string, parse func(string) (T, bool)) (all []listed[T], err error) {
	for object, err := range segment.ListWithin(ctx, j.store, dir, j.Timeout) {
		if err != nil {
			return nil, err
		}
		if name, ok := parse(strings.TrimPrefix(object.Name, dir)); ok {
			all = append(all, listed[T]{name, object})
		}
	}
	return all, nil
}
