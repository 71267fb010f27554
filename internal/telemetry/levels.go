package telemetry

import (
	"time"

	"go.opentelemetry.io/otel/metric"

	"github.com/millrace-streams/millrace/cache"
	"github.com/millrace-streams/millrace/internal/stream"
	"github.com/millrace-streams/millrace/internal/trouble"
	"github.com/millrace-streams/millrace/ratelimit"
)

// What is watched here is only asked for figures that it has in memory.

// WatchLog serves what was appended, the followers, what waits in the index, and the caches.
func (t *Telemetry) WatchLog(stats func() stream.Stats) {
	records := t.counter("millrace.appended.records", "{record}", "Records that were appended")
	bytes := t.counter("millrace.appended.bytes", "By", "Their headers and bodies, before compression")
	followers := t.gauge("millrace.followers", "{follower}", "Readers that wait at a tail")
	express := t.gauge("millrace.express.backlog", "By", "Express records of this frontend that wait in the index")
	inline := t.gauge("millrace.inline.backlog", "By", "Records of standard streams that this frontend has waiting in the index")
	diverted := t.counter("millrace.express.diverted", "{append}", "Appends to express streams that were uploaded instead")
	hits := t.counter("millrace.cache.hits", "{lookup}", "Lookups that needed no fetch")
	misses := t.counter("millrace.cache.misses", "{lookup}", "Values that were not in the cache, read-ahead included")
	size := t.gauge("millrace.cache.size", "By", "What the cache holds")
	t.observe(func(o metric.Observer) {
		s := stats()
		o.ObserveInt64(records, s.Records)
		o.ObserveInt64(bytes, s.Bytes)
		o.ObserveInt64(followers, s.Followers)
		o.ObserveInt64(express, s.ExpressBacklog)
		o.ObserveInt64(inline, s.InlineBacklog)
		o.ObserveInt64(diverted, s.ExpressDiverted)
		for name, c := range map[string]cache.Stats{"blocks": s.Blocks, "frames": s.Frames, "values": s.Values} {
			which := label("cache", name)
			o.ObserveInt64(hits, c.Hits, which)
			o.ObserveInt64(misses, c.Misses, which)
			o.ObserveInt64(size, c.Size, which)
		}
	}, records, bytes, followers, express, inline, diverted, hits, misses, size)
}

// WatchBudget serves how full the frontend is.
func (t *Telemetry) WatchBudget(load func() ratelimit.Load) {
	requests := t.gauge("millrace.budget.requests", "{request}", "Requests in progress")
	maxRequests := t.gauge("millrace.budget.requests.limit", "{request}", "--max-requests")
	bytes := t.gauge("millrace.budget.memory", "By", "Memory that they have reserved")
	maxBytes := t.gauge("millrace.budget.memory.limit", "By", "--buffer-size")
	refusals := t.counter("millrace.budget.refusals", "{request}", "Requests that were refused or cut off for load")
	t.observe(func(o metric.Observer) {
		l := load()
		o.ObserveInt64(requests, l.Requests)
		o.ObserveInt64(maxRequests, l.MaxRequests)
		o.ObserveInt64(bytes, l.Bytes)
		o.ObserveInt64(maxBytes, l.MaxBytes)
		o.ObserveInt64(refusals, l.NoPlace, label("reason", "requests"))
		o.ObserveInt64(refusals, l.NoMemory, label("reason", "memory"))
		o.ObserveInt64(refusals, l.CutOff, label("reason", "stalled"))
	}, requests, maxRequests, bytes, maxBytes, refusals)
}

// WatchJournal serves how far the bucket is behind Redis.
func (t *Telemetry) WatchJournal(lag func() (commits uint64, age time.Duration)) {
	commits := t.gauge("millrace.journal.lag.commits", "{commit}", "Commits that are not known to be in the bucket")
	age := t.age("millrace.journal.lag", "How long the oldest of them has waited")
	t.observe(func(o metric.Observer) {
		n, waited := lag()
		o.ObserveInt64(commits, int64(n))
		o.ObserveFloat64(age, waited.Seconds())
	}, commits, age)
}

// WatchHedges serves how often the object store was late.
func (t *Telemetry) WatchHedges(copies func() int64) {
	count := t.counter("millrace.store.hedges", "{request}", "Late calls to the object store that were sent again")
	t.observe(func(o metric.Observer) { o.ObserveInt64(count, copies()) }, count)
}

// WatchUpkeep serves how far upkeep is behind.
func (t *Telemetry) WatchUpkeep(backlog func() (namespaces int, age time.Duration), passes func() (finished, failed int64)) {
	namespaces := t.gauge("millrace.upkeep.backlog.namespaces", "{namespace}", "Namespaces with upkeep in progress or left over")
	age := t.age("millrace.upkeep.backlog", "The longest that one of them has not been caught up")
	count := t.counter("millrace.upkeep.passes", "{pass}", "Passes of upkeep")
	t.observe(func(o metric.Observer) {
		n, waited := backlog()
		o.ObserveInt64(namespaces, int64(n))
		o.ObserveFloat64(age, waited.Seconds())
		finished, failed := passes()
		o.ObserveInt64(count, finished, label("outcome", "finished"))
		o.ObserveInt64(count, failed, label("outcome", "failed"))
	}, namespaces, age, count)
}

// WatchTroubles serves the states that need an operator.
func (t *Telemetry) WatchTroubles(counts func() map[trouble.Kind]int) {
	present := t.gauge("millrace.trouble", "{state}", "States that need an operator: 1, or the number of namespaces that are in it")
	t.observe(func(o metric.Observer) {
		now := counts()
		for _, kind := range trouble.Kinds {
			o.ObserveInt64(present, int64(now[kind]), label("kind", string(kind)))
		}
	}, present)
}
