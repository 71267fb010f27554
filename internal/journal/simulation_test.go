package journal

import (
	"context"
	"flag"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/index"
)

// The simulation runs real Journals and the real scripts, on a simulated clock, network and bucket. A seed fixes a schedule:
// the kind of Redis and store, the faults, and the delays. Redis goes back, is doubled and is emptied; frontends pause;
// replies are lost; slots are pruned. Then a new frontend reads the bucket alone, and that must agree with all that was told.
var (
	schedules     = flag.Uint64("schedules", 2000, "how many schedules the simulation runs")
	firstSchedule = flag.Uint64("schedule", 1, "the first one's seed")
)

const (
	redisTrip, storeTrip = time.Millisecond, 40 * time.Millisecond
	simulatedKeep        = 200 * time.Millisecond
)

// These are counted, to show that the schedules reach what the protocol guards against.
const (
	acknowledged          = "commits acknowledged"
	lostReplies           = "replies lost"
	takeovers             = "slots written twice"
	collisions            = "slots that met another"
	prunedSlots           = "slots pruned"
	rewrittenAfterPruning = "slots written after their pruning"
)

func TestSimulatedSchedulesLoseAndMoveNothing(t *testing.T) {
	const workers = 2
	_, err := decodeObject("", encodeObject("", []byte("so that zstd makes its channels outside the bubbles")))
	require.NoError(t, err)
	var totals tally
	t.Run("worker", func(t *testing.T) {
		for worker := range uint64(workers) {
			t.Run(fmt.Sprint(worker), func(t *testing.T) {
				t.Parallel()
				host := newRedisHost(t)
				for seed := *firstSchedule + worker; seed < *firstSchedule+*schedules && !t.Failed(); seed += workers {
					synctest.Test(t, func(t *testing.T) { newSchedule(t, host, &totals, seed).run() })
				}
			})
		}
	})
	t.Log(totals.counts)
	for _, name := range []string{acknowledged, lostReplies, takeovers, collisions, prunedSlots, rewrittenAfterPruning} {
		require.GreaterOrEqual(t, totals.counts[name], int(*schedules)/100, name)
	}
}

type tally struct {
	mu     sync.Mutex
	counts map[string]int
}

func (t *tally) count(name string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.counts == nil {
		t.counts = map[string]int{}
	}
	t.counts[name]++
}

type schedule struct {
	*tally
	t      *testing.T
	seed   uint64
	host   *redisHost
	bucket memoryBucket
	// At least one of these is set.
	conditional, identified bool
	frontends               []*simulatedFrontend

	mu       sync.Mutex
	random   *rand.Rand
	lossRate float64
	servers  int
	labels   int
	placed   map[string]uint64 // the acknowledged records
	follows  map[string]string // the record that each was sent behind, before that was acknowledged
	shown    [][]string        // the reads
}

type simulatedFrontend struct {
	*schedule
	journal *Journal
	// These are under the schedule's lock.
	db     int
	wakeAt time.Time
	dead   bool
}

func newSchedule(t *testing.T, host *redisHost, totals *tally, seed uint64) *schedule {
	require.NoError(t, host.do(0, "FLUSHALL"))
	return &schedule{
		tally: totals, t: t, seed: seed, host: host, random: rand.New(rand.NewPCG(seed, 0)), servers: 1,
		bucket:      memoryBucket{objects: map[string]memoryObject{}, deleted: map[string]bool{}},
		conditional: seed%4 != 0, identified: seed%4 <= 1, placed: map[string]uint64{}, follows: map[string]string{},
	}
}

func (s *schedule) draw(n int) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.random.IntN(n)
}

func (s *schedule) upTo(d time.Duration) time.Duration { return time.Duration(s.draw(int(d))) }

func (s *schedule) strikes(rate float64) bool { return float64(s.draw(1e6)) < rate*1e6 }

func (s *schedule) locked(do func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	do()
}

// travel is one way of a round trip, and reports whether the frontend is alive at its end.
func (f *simulatedFrontend) travel(trip time.Duration) (alive bool) {
	delay := trip/4 + f.upTo(trip/2)
	if f.strikes(f.lossRate) {
		delay += f.upTo(20 * trip)
	}
	for ; delay > 0; f.locked(func() { delay, alive = min(time.Until(f.wakeAt), storeTrip), !f.dead }) {
		time.Sleep(delay)
	}
	return alive
}

func (f *simulatedFrontend) server() (db int, identity string) {
	if f.locked(func() { db = f.db }); f.identified {
		identity = fmt.Sprint(db + 1)
	}
	return db, identity
}

func (s *schedule) start(db int) *simulatedFrontend {
	f := &simulatedFrontend{schedule: s, db: db}
	client := redis.NewClient(&redis.Options{Addr: "127.0.0.1:1", Protocol: 2}) // which it never dials
	client.AddHook(redisLink{f})
	logger := slog.New(slog.DiscardHandler)
	if *schedules == 1 {
		logger = slog.New(slog.NewTextHandler(s.t.Output(), nil))
	}
	var err error
	f.journal, err = Open(s.t.Context(), index.NewRedis(client), storeLink{f}, Options{
		Ack: AckJournal, Timeout: 5 * time.Second, LookInterval: 10 * time.Second, Keep: simulatedKeep, Logger: logger,
	})
	require.NoError(s.t, err, "schedule %d", s.seed)
	return f
}

func (f *simulatedFrontend) kill() {
	f.locked(func() { f.dead = true })
	_ = f.journal.Close() // nothing of it reaches Redis or the bucket
}

func (s *schedule) run() {
	for range 2 + s.draw(2) {
		s.frontends = append(s.frontends, s.start(0))
	}
	s.frontends[0].write(s.t.Context())
	s.lossRate = []float64{0, 0.01, 0.04}[s.draw(3)]
	running, stop := context.WithCancel(s.t.Context())
	var clients sync.WaitGroup
	for _, f := range s.frontends {
		clients.Go(func() {
			for pause(running, s.upTo(600*time.Millisecond)) == nil {
				clients.Go(func() { f.act(s.t.Context()) })
			}
		})
	}
	for range 1 + s.draw(3) {
		time.Sleep(s.upTo(300 * time.Millisecond))
		s.strike()
	}
	time.Sleep(s.upTo(400 * time.Millisecond))
	stop()
	clients.Wait()
	for _, f := range s.frontends {
		f.kill()
	}
	time.Sleep(time.Minute) // for what they had begun to end
	s.lossRate = 0
	s.check()
}

// act is one request of a client, or a pass of upkeep.
func (f *simulatedFrontend) act(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, 3*time.Second)
	defer cancel()
	switch f.draw(16) {
	case 0, 2, 3:
		if labels, err := f.read(ctx); err == nil {
			f.locked(func() { f.shown = append(f.shown, labels) })
		}
	case 1:
		f.fold(ctx)
	default:
		f.write(ctx)
	}
}

// fold writes a checkpoint, and comes back to prune. The faults may stop it.
func (f *simulatedFrontend) fold(ctx context.Context) {
	if again, err := f.journal.Fold(ctx, ns, true); err == nil && again > 0 && pause(ctx, again) == nil {
		_, _ = f.journal.Fold(ctx, ns, false)
	}
}

// write sends one record, or two as a session does: the second without waiting for the journal to have the first.
func (f *simulatedFrontend) write(ctx context.Context) {
	var (
		waits    sync.WaitGroup
		previous string
		epoch    uint64
	)
	defer waits.Wait()
	for range 1 + f.draw(2) {
		var label string
		f.locked(func() {
			f.labels++
			label = fmt.Sprint(f.labels)
			f.follows[label] = previous
		})
		result, err := f.journal.Commit(ctx, ns, []index.Txn{{Epoch: epoch, Ops: []index.Op{index.Append(1, index.Run{Count: 1, Locator: []byte(label)})}}})
		if err != nil || result.Outcomes[0].Status != index.Applied {
			return
		}
		waits.Go(func() {
			if f.journal.Await(ctx, ns, result.Waits.Standard) == nil {
				f.count(acknowledged)
				f.locked(func() { f.placed[label] = result.Outcomes[0].Position.First })
			}
		})
		previous, epoch = label, result.Epoch
		time.Sleep(f.upTo(storeTrip))
	}
}

func (f *simulatedFrontend) read(ctx context.Context) (labels []string, err error) {
	snapshot, err := f.journal.Read(ctx, ns, index.Query{Extents: []index.ExtentRange{{Log: 1, Limit: 1 << 20}}})
	if err != nil {
		return nil, err
	}
	for _, e := range snapshot.Extents[0] {
		labels = append(labels, string(e.Locator))
	}
	return labels, f.journal.Await(ctx, ns, snapshot.Waits.Standard)
}

// strike is one fault.
func (s *schedule) strike() {
	victim := s.frontends[s.draw(len(s.frontends))]
	from, _ := victim.server()
	if s.draw(8) == 0 {
		require.NoError(s.t, s.host.do(from, "FLUSHDB"))
		return
	}
	copied, untilPruned := s.servers, s.draw(5) == 0
	s.servers++
	require.NoError(s.t, s.host.copyDatabase(from, copied))
	if untilPruned {
		s.outlive(victim, copied)
		return
	}
	lag := s.upTo([]time.Duration{10 * redisTrip, 3 * storeTrip}[s.draw(2)])
	if s.draw(2) == 0 {
		s.locked(func() { victim.wakeAt = time.Now().Add(lag) })
	}
	time.Sleep(lag)
	moves := s.draw(4)
	for _, f := range s.frontends {
		// None follows it, or all do, or the victim alone, or each as it likes.
		if moves == 1 || moves == 2 && f == victim || moves == 3 && s.draw(2) == 0 {
			s.locked(func() { f.db = copied })
		}
	}
}

// outlive pauses a frontend while another goes on and prunes the journal. It then wakes to a copy of Redis from before.
func (s *schedule) outlive(victim *simulatedFrontend, copied int) {
	other := s.frontends[(slices.Index(s.frontends, victim)+1)%len(s.frontends)]
	s.locked(func() { victim.db, victim.wakeAt = copied, time.Now().Add(time.Hour) })
	ctx, cancel := context.WithTimeout(s.t.Context(), 3*time.Second)
	defer cancel()
	other.write(ctx)
	other.fold(ctx)
	s.locked(func() { victim.wakeAt = time.Now() })
	victim.write(ctx)
}

func (s *schedule) check() {
	last := s.start(simulatedServers - 1)
	defer time.Sleep(time.Minute)
	defer last.kill()
	final, err := last.read(s.t.Context())
	require.NoError(s.t, err, "schedule %d", s.seed)
	for label, at := range s.placed {
		require.EqualValues(s.t, at, slices.Index(final, label), "schedule %d: where %s is in %v", s.seed, label, final)
	}
	for _, shown := range s.shown {
		require.True(s.t, slices.Equal(shown, final[:min(len(shown), len(final))]), "schedule %d: a read gave %v of %v", s.seed, shown, final)
	}
	for i, label := range final {
		require.NotContains(s.t, final[:i], label, "schedule %d: doubled", s.seed)
		if before := s.follows[label]; before != "" {
			require.Contains(s.t, final[:i], before, "schedule %d: %s landed without the record before it", s.seed, label)
		}
	}
}
