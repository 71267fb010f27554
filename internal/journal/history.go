package journal

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/segment"
)

// errMismatch marks a namespace whose Redis and bucket cannot both be right. Neither is changed.
var errMismatch = errors.New("the index and the bucket do not belong together")

var errAhead = fmt.Errorf("%w: the bucket has lost journal objects, or is an older copy", errMismatch)

// start says how a history began.
type start struct {
	History uint64 `json:"history"`
	// Parent's commits up to Base come before this history's, which are numbered from First.
	Parent uint64 `json:"parent"`
	Base   uint64 `json:"base"`
	First  uint64 `json:"first"`
	// Reloaded is set if Redis was rebuilt from the bucket, and not kept as it was. With Dumped, it is yet to be.
	Reloaded bool `json:"reloaded,omitempty"`
	// Dumped is set if the history began with a checkpoint, and so needs nothing of its parent.
	Dumped bool `json:"dumped,omitempty"`
	// Stamp is then that of the commit Base, if the checkpoint was of a Redis.
	Stamp uint64 `json:"stamp,omitempty"`
	// Version is that of the release which began it. Version 1 did not say.
	Version int `json:"version,omitempty"`
}

var startKinds = []string{kindStart, kindStartCopy}

func latestStart(marks []listed[historyMark]) (history uint64) {
	for _, m := range marks {
		if slices.Contains(startKinds, m.name.kind) {
			history = max(history, m.name.history)
		}
	}
	return history
}

// readStart needs one of the two copies. With none that can be read, the error is the first's.
func (n *namespace) readStart(ctx context.Context, history uint64, marks []listed[historyMark]) (s start, blemishes []error, err error) {
	for _, kind := range startKinds {
		name := historyName(n.name, history, kind)
		read, err := start{}, fmt.Errorf("object %s: %w", name, segment.ErrMissing)
		if slices.ContainsFunc(marks, func(m listed[historyMark]) bool { return m.Name == name }) {
			read, err = get(ctx, n.Journal, name, fromJSON[start])
		}
		switch {
		case err == nil:
			s = read
		case !isFlaw(err):
			return s, nil, err
		case kind == kindStart || s.History == 0 || s.Version > 1:
			blemishes = append(blemishes, err)
		}
	}
	if s.History == 0 {
		return s, nil, blemishes[0]
	}
	return s, blemishes, nil
}

func (n *namespace) putStart(ctx context.Context, s start) error {
	for _, kind := range startKinds {
		if err := n.putJSON(ctx, historyName(n.name, s.History, kind), s); err != nil {
			return err
		}
	}
	return nil
}

// A history's token is "@", its deployment's id, "/" and the kind of its claim.
func (j *Journal) token(claim string) string { return "@" + j.deployment + "/" + claim }

func splitToken(token string) (deployment, claim string) {
	deployment, claim, _ = strings.Cut(strings.TrimPrefix(token, "@"), "/")
	return deployment, claim
}

func (j *Journal) checkOwner(s index.Standing) error {
	if owner, _ := splitToken(s.Token); s.Token != "" && owner != j.deployment {
		return foreign(owner, j.deployment)
	}
	return nil
}

// checkFit refuses a Redis whose history is not one of the bucket's, as that of a copy of the bucket is not.
// head is the latest that the bucket shows to have begun.
func (n *namespace) checkFit(had index.Standing, head uint64, marks []listed[historyMark]) error {
	_, claim := splitToken(had.Token)
	mine, others := false, false
	for _, m := range marks {
		if m.name.history == had.History && m.name.isClaim() {
			mine, others = mine || m.name.kind == claim, others || m.name.kind != claim
		}
	}
	switch {
	case mine:
	case had.History > head:
		return fmt.Errorf("%w: Redis is in history %d, and the bucket ends at %d", errAhead, had.History, head)
	case others && claim != "":
		return fmt.Errorf("%w: its history %d was begun on a copy of this bucket; check --redis-url", errMismatch, had.History)
	}
	return n.checkOwner(had)
}

// claim takes a history number that nobody else will start, and ends all earlier ones. after is one that must be among those.
func (n *namespace) claim(ctx context.Context, lease *index.Recovery, after uint64) (history uint64, err error) {
	marks, err := list(ctx, n.Journal, historyDir(n.name), parseHistoryName)
	if err != nil {
		return 0, err
	}
	// Numbers are dense, so that a writer need only look for the fence after its own.
	for _, m := range marks {
		history = max(history, m.name.history)
	}
	for ; history < after; history++ {
		if err := n.putJSON(ctx, fenceName(n.name, history+1), struct{}{}); err != nil {
			return 0, err
		}
	}
	history++
	mine := fmt.Sprintf("%s-%s-%s", kindClaim, rand.Text(), terms{n.Keep, n.conditional})
	for _, kind := range []string{kindFence, mine} {
		if err := n.putJSON(ctx, historyName(n.name, history, kind), struct{}{}); err != nil {
			return 0, err
		}
	}
	if marks, err = list(ctx, n.Journal, historyDir(n.name), parseHistoryName); err != nil {
		return 0, err
	}
	for _, m := range marks {
		if m.name.history > history || m.name.history == history && m.name.kind != mine && m.name.isClaim() {
			return 0, errRaced
		}
	}
	lease.Token = n.token(mine)
	return history, nil
}
