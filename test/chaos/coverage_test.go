package chaos

import "fmt"

// What is counted, beside the faults and the kinds of write and read.
const (
	acknowledgedWrites = "writes acknowledged"
	rejectedWrites     = "writes rejected"
	unknownWrites      = "writes with an unknown outcome"
	recordsSeen        = "records seen: " // and the kind of read
	repeats            = "old requests repeated"
	creations          = "streams created"
	forks              = "streams forked"
	deletions          = "streams deleted"
	deliveredEvents    = "group: events delivered"
	settledBatches     = "group: batches surely acknowledged"
	droppedBatches     = "group: batches asked for again"
	progressChecks     = "group: offsets read"
	endedLeases        = "group: leases found ended"
	sweptSegments      = "upkeep: segments deleted"
	prunedEntries      = "upkeep: journal objects pruned"
	checkpoints        = "upkeep: checkpoints"
	slotsRefused       = "slots refused by a conditional write"
	historiesBegun     = "recoveries begun"
)

// Each namespace gets so many writes, and each kind of read so many of its records, however few the faults.
const leastWrites, leastSeen = 300, 10

var readKinds = []string{durableRead, durableFollower, eventsRead, eventsFollower, s2Read, s2Follower, actyxQuery, actyxFollower}

// count adds the history to the counts, and returns those that are too low for the run to mean anything.
func (r *run) count() (lacking []string) {
	need := func(where string, counts *tally, least map[string]int) {
		for name, n := range least {
			if got := counts.of(name); got < n {
				lacking = append(lacking, fmt.Sprintf("%s, in %s: %d of %d", name, where, got, n))
			}
		}
	}
	least := map[string]int{
		acknowledgedWrites: leastWrites, rejectedWrites: 10, repeats: 5, "acknowledged: " + trimCommand: 1, forks: 1, deletions: 1,
		deliveredEvents: 10, settledBatches: 5, progressChecks: 10,
	}
	for _, kind := range []string{
		plainAppend, producerAppend, idempotentPublish, intakeEvent, conditionalAppend, sessionBatch, actyxPublish, keyedPublish,
	} {
		least["acknowledged: "+kind] = 10
	}
	for _, kind := range readKinds {
		least[recordsSeen+kind] = leastSeen
	}
	for _, t := range r.tenants {
		t.countHistory()
		need(t.namespace, t.counts, least)
	}

	least = map[string]int{sweptSegments: 1, checkpoints: 1, prunedEntries: 1, droppedBatches: 1}
	for _, f := range r.faults {
		for _, sign := range f.signs {
			least[sign] = 1
		}
	}
	if r.deals("kill") {
		least[unknownWrites] = 1
	}
	if r.sentinel != nil && r.deals("fail-over") {
		least[sentinelPromoted] = 1
	}
	need("the run", r.counts, least)
	return lacking
}

func (t *tenant) countHistory() {
	for _, w := range t.writes {
		switch w.outcome {
		case acknowledged:
			t.counts.add("acknowledged: "+w.kind, 1)
			t.counts.add("records acknowledged", len(w.records))
		case rejected:
			t.counts.add(rejectedWrites, 1)
		case unknown:
			t.counts.add(unknownWrites, 1)
		}
	}
	for _, d := range t.deliveries {
		t.counts.add(deliveredEvents, len(d.events))
		if d.settled != never {
			t.counts.add(settledBatches, 1)
		}
	}
	t.counts.add(progressChecks, len(t.progress))
}
