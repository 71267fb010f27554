package journal

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/segment"
)

// maxLooks bounds the looks at a journal whose flaws keep changing, as they seem to while it is shipped and pruned.
const maxLooks = 5

// ErrBehind marks a namespace that no frontend has recovered yet.
var ErrBehind = errors.New("its Redis has less than the bucket; start a frontend, which will recover it")

// Auditor checks journals, and writes nothing. A Journal would not do: given the wrong Redis, it would
// recover into it, and so end the history of the right one.
type Auditor struct{ j *Journal }

// OpenAuditor fails unless Redis and the bucket already belong together.
func OpenAuditor(ctx context.Context, redis *index.Redis, store segment.Store, timeout time.Duration) (*Auditor, error) {
	a, inRedis, err := openAuditor(ctx, redis, store, timeout)
	if err == nil && inRedis == "" {
		return nil, errors.New("this Redis holds no deployment; if it has been emptied, start a frontend, which will recover it")
	}
	return a, err
}

// OpenReader is OpenAuditor that also takes a Redis which is empty. For a caller of Image alone, redis may be nil.
func OpenReader(ctx context.Context, redis *index.Redis, store segment.Store, timeout time.Duration) (*Auditor, error) {
	a, _, err := openAuditor(ctx, redis, store, timeout)
	return a, err
}

func openAuditor(ctx context.Context, redis *index.Redis, store segment.Store, timeout time.Duration) (a *Auditor, inRedis string, err error) {
	j := &Journal{Options: Options{Timeout: timeout}, redis: redis, store: store}
	inBucket, _, err := j.readDeployment(ctx)
	if errors.Is(err, segment.ErrMissing) {
		return nil, "", fmt.Errorf("no deployment is in this bucket under this prefix: %w", err)
	}
	if j.deployment = inBucket; err == nil && redis != nil {
		inRedis, err = redis.StoredDeployment(ctx)
	}
	if err == nil && isForeign(inRedis, inBucket) {
		err = foreign(inRedis, inBucket)
	}
	return &Auditor{j}, inRedis, err
}

func (a *Auditor) namespace(name string) *namespace { return &namespace{Journal: a.j, name: name} }

// Flaw is something that would stop a recovery. Object is a directory if the flaw is a gap in it.
type Flaw struct{ Object, Problem string }

// Audit is the outcome for one namespace.
type Audit struct {
	// History is the one that Redis is in, or zero if it has nothing of the namespace.
	History uint64
	Objects int
	Flaws   []Flaw
}

// History returns the one that Redis is in now. While that stays the same, no recovery has changed what it holds.
func (a *Auditor) History(ctx context.Context, name string) (uint64, error) {
	s, err := a.namespace(name).standing(ctx)
	return s.History, err
}

// Audit reads all that a recovery of the namespace would. A flaw counts only if two looks in a row find it.
// The Audit is also valid with ErrBehind.
func (a *Auditor) Audit(ctx context.Context, name string) (Audit, error) {
	l := &inspection{namespace: a.namespace(name), sound: map[segment.Object]bool{}}
	for looks := 1; ; looks++ {
		earlier, wasBehind := l.found, l.behind
		l.found, l.behind = nil, false
		if err := l.run(ctx); err != nil {
			return Audit{}, err
		}
		lasting := slices.DeleteFunc(slices.Clone(l.found), func(f Flaw) bool { return !slices.Contains(earlier, f) })
		if (len(lasting) < len(l.found) || l.behind && !wasBehind) && looks < maxLooks {
			continue
		}
		audit := Audit{History: l.history, Objects: len(l.sound), Flaws: lasting}
		if l.behind {
			return audit, ErrBehind
		}
		return audit, nil
	}
}

// inspection is one pass over a journal, after which the next skips the objects that were sound.
type inspection struct {
	*namespace
	sound   map[segment.Object]bool
	found   []Flaw
	history uint64
	behind  bool
}

func (l *inspection) run(ctx context.Context) error {
	before, err := l.standing(ctx)
	if err != nil {
		return err
	}
	line, err := l.trace(ctx, before)
	if errors.Is(err, errMismatch) || isFlaw(err) {
		l.history = before.History
		l.note(err)
		return nil
	} else if err != nil {
		return err
	}
	line.require(l.name, before.History, before.Shipped)
	after, err := l.standing(ctx) // after the listing, so that a busy Redis is not taken to be behind
	if err != nil {
		return err
	}
	l.history = after.History
	l.behind = after.History <= line.head() && line.last > 0 && !line.heldBy(after) || after.Flaw != ""
	flaws, err := l.flaws(ctx, line, l.sound)
	for _, flaw := range append(flaws, line.blemishes...) {
		l.note(flaw)
	}
	return err
}

func (l *inspection) note(err error) {
	flaw := Flaw{entryDir(l.name), err.Error()}
	if named, ok := strings.CutPrefix(flaw.Problem, "object "); ok {
		flaw.Object, flaw.Problem, _ = strings.Cut(named, ": ")
	}
	l.found = append(l.found, flaw)
}
