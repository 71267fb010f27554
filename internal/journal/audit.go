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
	j := &Journal{Options: Options{Timeout: timeout}, redis: redis, store: store}
	inBucket, err := get(ctx, j, deploymentName, fromJSON[deployment])
	if errors.Is(err, segment.ErrMissing) {
		return nil, fmt.Errorf("no deployment is in this bucket under this prefix: %w", err)
	} else if err != nil {
		return nil, err
	}
	inRedis, err := redis.StoredDeployment(ctx)
	switch {
	case err != nil:
		return nil, err
	case inRedis == "":
		return nil, errors.New("this Redis holds no deployment; if it has been emptied, start a frontend, which will recover it")
	case strings.TrimPrefix(inRedis, unbound) != inBucket.ID:
		return nil, foreign(inRedis, inBucket.ID)
	}
	return &Auditor{j}, nil
}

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
	s, err := (&namespace{Journal: a.j, name: name}).standing(ctx)
	return s.History, err
}

// Audit reads all that a recovery of the namespace would. A flaw counts only if two looks in a row find it.
// The Audit is also valid with ErrBehind.
func (a *Auditor) Audit(ctx context.Context, name string) (Audit, error) {
	l := &look{namespace: &namespace{Journal: a.j, name: name}, sound: map[string]bool{}}
	for looks := 1; ; looks++ {
		earlier, wasBehind := l.flaws, l.behind
		l.flaws, l.behind = nil, false
		if err := l.run(ctx); err != nil {
			return Audit{}, err
		}
		lasting := slices.DeleteFunc(slices.Clone(l.flaws), func(f Flaw) bool { return !slices.Contains(earlier, f) })
		if (len(lasting) < len(l.flaws) || l.behind && !wasBehind) && looks < maxLooks {
			continue
		}
		audit := Audit{History: l.history, Objects: len(l.sound), Flaws: lasting}
		if l.behind {
			return audit, ErrBehind
		}
		return audit, nil
	}
}

// look is one pass over a journal. Objects never change, so later passes skip the sound ones.
type look struct {
	*namespace
	sound   map[string]bool
	flaws   []Flaw
	history uint64
	behind  bool
}

func (l *look) run(ctx context.Context) error {
	before, err := l.standing(ctx)
	if err != nil {
		return err
	}
	l.history = before.History
	marks, err := list(ctx, l.Journal, historyDir(l.name), parseHistoryName)
	if err != nil {
		return err
	}
	latest := latestStart(marks)
	if before.History > latest {
		l.flaws = append(l.flaws, Flaw{historyName(l.name, before.History, kindStart), segment.ErrMissing.Error()})
	}
	line, err := l.trace(ctx, latest)
	if err != nil {
		return l.note(err)
	}
	if before.History == latest && before.Shipped > line.last {
		l.flaws = append(l.flaws, Flaw{entryDir(l.name), fmt.Sprintf("ends at commit %d of history %d, and Redis has shipped later ones", line.last, latest)})
	}
	after, err := l.standing(ctx) // after the listing, so that a busy Redis is not taken to be behind
	if err != nil {
		return err
	}
	l.history, l.behind = after.History, after.History <= latest && line.last > 0 && !line.heldBy(after.History, after.Commit)
	return l.readAll(ctx, line)
}

func (l *look) readAll(ctx context.Context, line *lineage) error {
	parts, err := l.checkpointParts(ctx, line)
	if err := l.note(err); err != nil {
		return err
	}
	names, steps := parts, map[string]step{}
	for _, s := range line.steps {
		names, steps[s.entry.in(l.name)] = append(names, s.entry.in(l.name)), s
	}
	names = slices.DeleteFunc(names, func(name string) bool { return l.sound[name] })
	i := 0
	for changes, err := range l.fetch(ctx, names) {
		name := names[i]
		if s, isEntry := steps[name]; isEntry && err == nil {
			_, err = s.take(changes, name)
		}
		if i++; err == nil {
			l.sound[name] = true
		} else if err := l.note(err); err != nil {
			return err
		}
	}
	return nil
}

// note keeps an error that is a flaw, and returns any other.
func (l *look) note(err error) error {
	if !errors.Is(err, segment.ErrDamaged) && !errors.Is(err, segment.ErrMissing) && !errors.Is(err, segment.ErrNewerFormat) {
		return err
	}
	flaw := Flaw{entryDir(l.name), err.Error()}
	if named, ok := strings.CutPrefix(flaw.Problem, "object "); ok {
		flaw.Object, flaw.Problem, _ = strings.Cut(named, ": ")
	}
	l.flaws = append(l.flaws, flaw)
	return nil
}
