package e2e

import (
	"context"
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

// load keeps writers appending while a test injects faults, notes every answer that they
// get, and then holds the streams to those answers.
type load struct {
	t       *testing.T
	streams []stream
	writers []*writer
	pause   time.Duration // between a writer's appends

	ctx      context.Context
	stopping atomic.Bool
	running  sync.WaitGroup
}

// writer appends one record at a time, and moves to its next server after a failure.
type writer struct {
	id       string
	stream   stream
	producer bool // repeats a failed append; other writers go on to a new record
	servers  []testenv.Client

	acknowledged atomic.Int64
	appends      []appendOutcome // read only after the writer has stopped
}

type appendOutcome struct {
	record       string
	failures     int  // attempts whose outcome is unknown
	acknowledged bool // by the last attempt
	duplicate    bool // the acknowledgement said that an earlier attempt had been stored
	position     int  // known if acknowledged and not a duplicate
}

// newLoad creates the streams that its writers will share.
func newLoad(t *testing.T, c testenv.Client, streams int) *load {
	ctx, cancel := context.WithTimeout(t.Context(), 2*testenv.Patience)
	l := &load{t: t, ctx: ctx}
	t.Cleanup(func() {
		cancel()
		l.running.Wait()
	})
	for i := range streams {
		l.streams = append(l.streams, createStream(t, c, stream(fmt.Sprint("load-", i))))
	}
	return l
}

func (l *load) addWriters(n int, servers ...testenv.Client)   { l.add(n, false, servers) }
func (l *load) addProducers(n int, servers ...testenv.Client) { l.add(n, true, servers) }

func (l *load) add(n int, producer bool, servers []testenv.Client) {
	for range n {
		i := len(l.writers)
		w := &writer{id: fmt.Sprint("w", i), stream: l.streams[i%len(l.streams)], producer: producer, servers: servers}
		l.writers = append(l.writers, w)
		l.running.Go(func() {
			for !l.stopping.Load() && l.ctx.Err() == nil {
				if err := w.appendNext(l.ctx); err != nil {
					l.t.Errorf("writer %s: %v", w.id, err)
					return
				}
				time.Sleep(l.pause)
			}
		})
	}
}

func (w *writer) appendNext(ctx context.Context) error {
	seq := len(w.appends)
	outcome := appendOutcome{record: fmt.Sprintf(`{"writer":%q,"seq":%d}`, w.id, seq)}
	defer func() { w.appends = append(w.appends, outcome) }()
	headers := asJSON
	if w.producer {
		headers = asProducer(w.id, seq)
	}
	for ctx.Err() == nil {
		resp, err := w.servers[0].Try(ctx, http.MethodPost, w.stream.path(), outcome.record, headers...)
		// Only a balancer answers 502, when it loses a frontend.
		if err == nil && resp.Status != http.StatusServiceUnavailable && resp.Status != http.StatusBadGateway {
			w.acknowledged.Add(1)
			return outcome.acknowledge(resp, w.producer)
		}
		outcome.failures++
		if len(w.servers) > 1 {
			w.servers = w.servers[1:]
		}
		time.Sleep(10 * time.Millisecond) // leaves the cores to a server that is starting
		if !w.producer {
			break
		}
	}
	return nil
}

func (o *appendOutcome) acknowledge(resp testenv.Response, producer bool) error {
	switch {
	case producer && resp.Status == http.StatusNoContent && o.failures > 0:
		o.acknowledged, o.duplicate = true, true
		return nil
	case producer && resp.Status == http.StatusOK, !producer && resp.Status == http.StatusNoContent:
		length, err := nextOffset(resp)
		o.acknowledged, o.position = true, length-1
		return err
	}
	return fmt.Errorf("%s got %s after %d failures", o.record, resp, o.failures)
}

// advance waits until every writer has had n more appends acknowledged.
func (l *load) advance(n int64) {
	l.t.Helper()
	goals := make([]int64, len(l.writers))
	for i, w := range l.writers {
		goals[i] = w.acknowledged.Load() + n
	}
	for i, w := range l.writers {
		testenv.WaitFor(l.t, "appends by "+w.id, func() bool { return l.t.Failed() || w.acknowledged.Load() >= goals[i] })
	}
}

// stopAndVerify lets each writer finish its append, and checks the streams through each server.
func (l *load) stopAndVerify(servers ...testenv.Client) {
	l.t.Helper()
	l.stopping.Store(true)
	l.running.Wait()
	require.NoError(l.t, l.ctx.Err(), "the writers did not finish")
	for _, c := range servers {
		for _, s := range l.streams {
			l.verify(s, s.readAll(l.t, c))
		}
	}
}

func (l *load) verify(s stream, records []string) {
	l.t.Helper()
	positions := map[string]int{}
	for i, record := range records {
		_, twice := positions[record]
		require.False(l.t, twice, "%s is stored twice in %s", record, s)
		positions[record] = i
	}
	for _, w := range l.writers {
		if w.stream != s {
			continue
		}
		previous := -1
		for _, o := range w.appends {
			position, stored := positions[o.record]
			delete(positions, o.record)
			if !o.acknowledged {
				continue
			}
			require.True(l.t, stored, "%s was acknowledged, and is lost", o.record)
			require.Greater(l.t, position, previous, "%s is out of order", o.record)
			if !o.duplicate {
				require.Equal(l.t, o.position, position, "%s is not where it was acknowledged", o.record)
			}
			previous = position
		}
	}
	require.Empty(l.t, positions, "records that nobody sent to %s", s)
}

// count returns how many appends of a stopped load satisfy is.
func (l *load) count(is func(appendOutcome) bool) (n int) {
	for _, w := range l.writers {
		for _, o := range w.appends {
			if is(o) {
				n++
			}
		}
	}
	return n
}

func failed(o appendOutcome) bool            { return o.failures > 0 }
func storedByRetry(o appendOutcome) bool     { return o.failures > 0 && o.acknowledged && !o.duplicate }
func storedBeforeRetry(o appendOutcome) bool { return o.duplicate }

// loadPause suits a load that only has to be going on, and leaves the cores to other tests.
const loadPause = 20 * time.Millisecond
