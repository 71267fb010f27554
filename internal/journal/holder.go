package journal

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/clock"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/internal/trouble"
	"github.com/millrace-streams/millrace/segment"
)

// An empty Redis on a bucket that is in use looks like a restore, and may be a second deployment by mistake.
// The difference is whether the first is alive. So the bucket names the Redis that holds it. Any other writes
// itself down as a challenger and waits. Each frontend reads that object all the time, and those of the holder
// object. With no objection, the challenger takes over.
//
// That keeps two deployments from ending each other's histories in turn. Their records are safe without it, by
// the fence, except for those that were acknowledged before they were journaled.
type holder struct {
	Deployment string `json:"deployment"`
	Instance   string `json:"instance"`
	Challenger string `json:"challenger,omitempty"`
	Objections uint64 `json:"objections,omitempty"`
}

const (
	// A challenger reads the holder contestReads times, and readsPerLook times in each LookInterval.
	contestReads, readsPerLook = 10, 4
	// One that has been refused waits so many times longer, so that a restart of the holder's frontend does not let it in.
	refusedFactor = 6
	// rivalLife is how long after its last challenge a rival counts as being there.
	rivalLife = 30 * time.Second
)

var errRival = errors.New("another deployment is using this bucket and prefix, with a different Redis")

// tenure is this frontend's knowledge that its Redis holds the bucket.
type tenure struct {
	// refused is set while nothing may be served.
	refused atomic.Pointer[error]
	// held is from the latest look that succeeded.
	held    atomic.Pointer[redisState]
	looking *semaphore.Weighted
	// rival is the last challenger that this frontend objected to. Only a look uses it.
	rival string
}

func (j *Journal) refusal() error {
	if err := j.tenure.refused.Load(); err != nil {
		return *err
	}
	return nil
}

func (j *Journal) watch() {
	for pause(j.running, j.LookInterval) == nil {
		_ = j.look(j.running) // while storage is away, the last finding stands
	}
}

// confirmTenure comes before a recovery. It asks the bucket only if it is told to, or if Redis is not the one that held it a moment ago.
func (j *Journal) confirmTenure(ctx context.Context, thoroughly bool) error {
	if held := j.tenure.held.Load(); !thoroughly && held != nil && time.Since(held.asked) < 2*j.LookInterval {
		step, cancel := context.WithTimeout(ctx, j.Timeout)
		defer cancel()
		if now, err := j.checkRedis(step); err == nil && now.instance == held.instance {
			return j.refusal()
		}
	}
	return j.look(ctx)
}

// look finds out whether this frontend may serve. Callers share one look that begins after they have asked.
func (j *Journal) look(ctx context.Context) error {
	asked := time.Now()
	if err := j.tenure.looking.Acquire(ctx, 1); err != nil {
		return err
	}
	defer j.tenure.looking.Release(1)
	if held := j.tenure.held.Load(); held != nil && held.asked.After(asked) {
		return j.refusal()
	}
	err := j.checkTenure(ctx)
	switch {
	case err == nil:
		if errors.Is(j.refusal(), errRival) {
			j.Troubles.Set(trouble.Rival, "", nil)
		}
		j.tenure.refused.Store(nil)
		j.Troubles.Set(trouble.Foreign, "", nil)
	case errors.Is(err, errRival):
		j.tenure.refused.Store(&err)
		j.Troubles.Set(trouble.Foreign, "", nil)
		j.Troubles.Set(trouble.Rival, "", err)
	case errors.Is(err, errForeign), errors.Is(err, errMismatch), errors.Is(err, index.ErrNewerFormat), errors.Is(err, segment.ErrNewerFormat):
		j.tenure.refused.Store(&err)
		j.Troubles.Set(trouble.Foreign, "", err)
	}
	return err
}

func (j *Journal) checkTenure(ctx context.Context) error {
	step, cancel := context.WithTimeout(ctx, j.Timeout)
	defer cancel()
	if j.tenure.rival != "" {
		// A Redis that is failing over must not leave a known rival without an answer.
		step, cancel = context.WithTimeout(ctx, min(j.Timeout, 2*j.LookInterval))
		defer cancel()
	}
	r, err := j.checkRedis(step)
	if held := j.tenure.held.Load(); err != nil && held != nil && j.tenure.rival != "" {
		if h, readErr := j.readHolder(ctx); readErr == nil && h.Instance == held.instance && h.Challenger == j.tenure.rival {
			return errors.Join(err, j.object(ctx, h))
		}
	}
	if err != nil {
		return err
	}
	h, err := j.readHolder(ctx)
	if j.setClock(r); err != nil {
		return err
	}
	switch held := j.tenure.held.Load(); {
	case h.Instance == r.instance && h.Challenger == "":
	case h.Instance == r.instance:
		err = j.object(ctx, h)
	case h.Instance == "", held != nil && held.instance == h.Instance && held.system.Server == r.system.Server:
		// Nothing holds the bucket, or this very server did until it was emptied.
		err = j.putJSON(ctx, holderName, holder{Deployment: j.deployment, Instance: r.instance})
	default:
		// Redis may have been emptied since it was asked, and another frontend have seen that first.
		if now, err := j.checkRedis(step); err != nil {
			return err
		} else if now.instance != r.instance {
			return j.checkTenure(ctx)
		}
		err = j.contest(ctx, r, h)
	}
	if err == nil {
		j.tenure.held.Store(&r)
	}
	return err
}

func (j *Journal) object(ctx context.Context, h holder) error {
	j.Troubles.SetFor(trouble.Rival, "", errors.New("another deployment is trying to use this bucket and prefix, with a different Redis; "+
		"it is refused while this one runs, so stop it or give it a bucket of its own"), rivalLife)
	j.tenure.rival, h.Challenger, h.Objections = h.Challenger, "", h.Objections+1
	return j.putJSON(ctx, holderName, h)
}

// readHolder gives a holder with no Instance if the object is lost, or was never written.
func (j *Journal) readHolder(ctx context.Context) (holder, error) {
	h, err := get(ctx, j, holderName, fromJSON[holder])
	if isFlaw(err) { // a later release shows in the deployment too
		if h.Deployment, _, err = j.readDeployment(ctx); errors.Is(err, segment.ErrMissing) {
			h.Deployment, err = "none", nil
		}
	}
	if err == nil && h.Deployment != j.deployment {
		err = foreign(j.deployment, h.Deployment)
	}
	return h, err
}

func (j *Journal) contest(ctx context.Context, r redisState, h holder) error {
	// A Redis that served a copy of this bucket has the same deployment id.
	if err := (&namespace{Journal: j, name: state.SystemNamespace}).checkMarks(ctx, r.system); err != nil {
		return err
	}
	h.Challenger = r.instance
	if err := j.putJSON(ctx, holderName, h); err != nil {
		return err
	}
	reads := contestReads
	if errors.Is(j.refusal(), errRival) {
		reads *= refusedFactor
	}
	for range reads {
		err := pause(ctx, j.LookInterval/readsPerLook)
		now, readErr := j.readHolder(ctx)
		switch err = cmp.Or(err, readErr); {
		case err != nil:
			return err
		case now.Instance == r.instance:
			return nil // another frontend of this Redis has taken over
		case now.Instance != h.Instance || now.Objections != h.Objections || now.Challenger == "":
			return fmt.Errorf("%w, so this frontend serves nothing; give it that Redis, or a bucket or prefix of its own, "+
				"or stop the other deployment's frontends", errRival)
		}
	}
	j.Logger.Warn("no frontend of the Redis that served this bucket answers, so this Redis takes over")
	return j.putJSON(ctx, holderName, holder{Deployment: j.deployment, Instance: r.instance})
}

func (j *Journal) setClock(r redisState) {
	// A Date has whole seconds, and is from before the answer's way back.
	const dateSpread = 2 * time.Second
	now := time.Now()
	ofRedis := clock.Sample{From: r.system.Time, Spread: r.answered.Sub(r.asked) + time.Millisecond, Taken: r.answered}
	if j.StoreTime != nil {
		if date, received := j.StoreTime(); !date.IsZero() {
			j.Clock.Set(ofRedis, clock.Sample{From: date, Spread: dateSpread, Taken: received}, "Redis's", "the object store's")
			return
		}
	}
	j.Clock.Set(ofRedis, clock.Sample{From: now, Taken: now}, "Redis's", "this frontend's")
}
