package query

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/millrace-streams/millrace/internal/stream"
	"github.com/millrace-streams/millrace/test/testenv"
)

// subscriber receives the flushed lines of a subscription, and at its end "end" with the error.
type subscriber struct {
	t     *testing.T
	lines chan string
}

func subscribe(t *testing.T, to func(context.Context, Scope, Request, Sink) error, r Request) subscriber {
	sink, done := &recorder{live: make(chan string, 1000)}, make(chan struct{})
	t.Cleanup(func() { <-done })
	go func() {
		defer close(done)
		err := to(t.Context(), everyone, r, sink)
		sink.lines = append(sink.lines, fmt.Sprint("end ", err))
		_ = sink.Flush()
	}()
	return subscriber{t, sink.live}
}

func (s subscriber) expect(lines ...string) {
	s.t.Helper()
	for _, want := range lines {
		require.Equal(s.t, want, testenv.Receive(s.t, want, s.lines))
	}
}

func TestSubscriptionsMissAndRepeatNothingUnderConcurrentWrites(t *testing.T) {
	t.Parallel()
	const writers, each = 4, 40
	a, b := clustered(t)
	var writing errgroup.Group
	started := make(chan struct{}, writers)
	for w := range writers {
		writing.Go(func() (err error) {
			// Each writer moves on to a new stream now and then.
			for i := 0; i < each && err == nil; i++ {
				f, name := []frontend{a, b}[i%2], ref(fmt.Sprint(w, "-", i/5))
				if i == each/4 {
					started <- struct{}{}
				}
				if write := appending(typed("t", w*each+i)); i%5 == 0 {
					_, err = f.log.Create(t.Context(), name, stream.Creation{Config: stream.Config{ContentType: stream.JSON, Queryable: true}, Prepare: write.Prepare})
				} else {
					_, err = f.log.Append(t.Context(), name, write)
				}
			}
			return err
		})
	}
	var subscribers []subscriber
	for i := range writers {
		testenv.Receive(t, "a writer", started)
		subscribers = append(subscribers, subscribe(t, []frontend{a, b}[i%2].SubscribeMonotonic, Request{Text: "FROM 't'"}))
	}
	require.NoError(t, writing.Wait())
	want := a.query(Request{Text: all}).lines[:writers*each]
	for _, s := range subscribers {
		var got []string
		for len(got) < len(want) {
			line := testenv.Receive(t, "a line", s.lines)
			require.NotRegexp(t, "^(back|end)", line)
			if line != "offsets" {
				got = append(got, strings.TrimSuffix(line, " caught up"))
			}
		}
		require.Equal(t, want, got)
	}
}

func TestSubscriptionsFollowTheQueryableSet(t *testing.T) {
	t.Parallel()
	f := embedded(t)
	f.create("a", "late")
	f.setQueryable("late", false)
	f.add("late", typed("t", 0))
	f.add("a", typed("t", 1), typed("t", 2), typed("other", 3))
	plain, monotonic := subscribe(t, f.Subscribe, Request{Text: "FROM 't'"}), subscribe(t, f.SubscribeMonotonic, Request{Text: "FROM 't'"})
	plain.expect("1", "2", "offsets")
	monotonic.expect("1", "2 caught up", "offsets")

	f.setQueryable("a", false)
	f.add("a", typed("t", 4))
	f.setQueryable("late", true)
	plain.expect("0")
	monotonic.expect("back to "+f.id("late")+" 0", "end <nil>")
	f.setQueryable("a", true)
	plain.expect("4")
}

func TestTimeTravelIsBehindTheNewestMatchOfTheLowerBound(t *testing.T) {
	t.Parallel()
	f := embedded(t)
	f.create("a", "b")
	f.add("a", typed("t", 0))
	f.add("b", typed("t", 1))
	f.add("a", typed("other", 2), typed("t", 3))
	from := func(offset int64) subscriber {
		return subscribe(t, f.SubscribeMonotonic, Request{Text: "FROM 't'", Lower: Offsets{f.id("a"): offset}})
	}
	from(1).expect("1", "3 caught up", "offsets")
	from(2).expect("back to "+f.id("b")+" 0", "end <nil>")
}

func TestSubscriptionsAggregateAndEndAtTheirLimit(t *testing.T) {
	t.Parallel()
	f := embedded(t)
	f.create("a")
	f.add("a", typed("t", 1), typed("t", 2))
	sum := subscribe(t, f.Subscribe, Request{Text: "FEATURES(aggregate) FROM 't' AGGREGATE SUM(_)"})
	limited := subscribe(t, f.Subscribe, Request{Text: "FROM 't' LIMIT 3"})
	ahead := subscribe(t, f.Subscribe, Request{Text: "FROM 't'", Lower: Offsets{f.id("a"): 2}})
	sum.expect("3", "offsets")
	limited.expect("1", "2", "offsets")
	ahead.expect("offsets")
	f.add("a", typed("t", 3), typed("t", 4))
	sum.expect("not 3", "10")
	limited.expect("3", "end <nil>")
	ahead.expect("4")
}

func TestSubscribersShareTheirReadsOfTheIndex(t *testing.T) {
	t.Parallel()
	const count, events = 50, 5
	f := embedded(t)
	f.create("a")
	var subscribers []subscriber
	for range count {
		s := subscribe(t, f.Subscribe, Request{Text: "FROM 't' & TIME > 1h ago"})
		s.expect("offsets")
		subscribers = append(subscribers, s)
	}
	publish := func(n int) {
		f.add("a", typed("t", n))
		for _, s := range subscribers {
			s.expect(fmt.Sprint(n))
		}
	}
	publish(-1) // the shared refresh has begun
	reads := func() int64 { return f.index.logs.Load() + f.index.extents.Load() }
	before := reads()
	for n := range events {
		publish(n)
	}
	require.Less(t, reads()-before, int64(count))
}
