package stream

import (
	"cmp"
	"slices"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/event"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/segment"
)

// write is records that must be in a segment before their request is committed.
type write struct {
	stream  string
	express bool
	frees   bool  // its records only trim
	stamped int64 // when they were given their times
	records []segment.Record
	// run describes the records.
	run     index.Run
	request *state.Request
	batch   *Batch // set if it was uploaded, or that was tried

	// kind is set if the write's rule is the same as that of any other of its kind.
	kind writeKind
	// riders follow the records in their segment and extent. whole describes them all, and gets its locator from the segment.
	riders []*write
	whole  index.Run
	made   uint64 // the time in the id of a segment that a sweep could delete
}

type writeKind struct {
	stream, revision uint64
	knowsFences      bool
}

// StorageClass is Standard or Express.
func (l *Log) StorageClass(c *Config) string {
	return cmp.Or(c.StorageClass, l.batcher.options.DefaultStorageClass, Standard)
}

// submit runs a rule once the write's records, if it has any, are durable or will be with it.
func (l *Log) submit(namespace string, w *write, chain *state.Chain, rule state.Rule) *state.Request {
	w.request, w.whole = l.state.NewRequest(rule, chain), w.run
	budget := l.standard
	if w.express {
		budget = l.express
	}
	// A trim must work while storage is full, when no records may travel in a commit.
	if w.grows() && budget.admit(namespace, w.run) {
		w.request.Cargo, w.request.Express = cargo{l, w}, w.express
	}
	// In a chain, a write that needs no upload must still queue behind those that do.
	if (len(w.records) == 0 || w.request.Cargo != nil) && !chain.Detoured() {
		l.state.Submit(namespace, w.request)
	} else {
		w.request.Detour()
		l.batcher.add(namespace, w)
	}
	return w.request
}

// appendTo gives the records their place in a log.
func (w *write) appendTo(tx *state.Tx, log uint64) {
	tx.Do(index.Append(log, w.whole))
	if tx.Names(w.made); w.grows() {
		tx.Grow()
	}
}

func (w *write) grows() bool { return len(w.records) > 0 && !w.frees }

// combine makes the plain writes to a stream ride on the first of them, for as long as they fit in a block.
// A busy stream then costs one transaction and one extent for each block, and not for each append.
func combine(batch []*write) []*write {
	if len(batch) == 1 {
		return batch
	}
	carriers := make(map[writeKind]*write, len(batch))
	return slices.DeleteFunc(batch, func(w *write) bool {
		if w.kind == (writeKind{}) || w.request.Chain != nil || len(w.records) == 0 {
			return false
		}
		carrier := carriers[w.kind]
		if carrier == nil || w.riders != nil || carrier.whole.Bytes+w.run.Bytes > segment.BlockSize {
			carriers[w.kind] = w
			return false
		}
		carrier.carry(w)
		return true
	})
}

func (w *write) carry(rider *write) {
	// The rider's times must not fall either, and the extent's floor only covers what is before the carrier.
	for i := range rider.records {
		rider.records[i].Time = max(rider.records[i].Time, w.whole.MaxTime)
	}
	rider.run.MaxTime = max(rider.run.MaxTime, w.whole.MaxTime)
	w.request.Carry(rider.request, w.whole.Count)
	w.riders = append(w.riders, rider)
	w.whole = index.Run{
		Count: w.whole.Count + rider.run.Count, Bytes: w.whole.Bytes + rider.run.Bytes,
		MaxTime: rider.run.MaxTime, Arrived: max(w.whole.Arrived, rider.run.Arrived),
	}
}

// pack makes one segment of writes that each have records.
func pack(id segment.ID, batch []*write, withManifest bool) *segment.Segment {
	var records, size int
	for _, w := range batch {
		if records, size = records+int(w.whole.Count), size+int(w.whole.Bytes); withManifest {
			size += len(w.stream) + manifestOverhead
		}
	}
	builder := segment.NewBuilder(id, event.Terms)
	builder.KeepBlocks(records+1, size)
	add := func(w *write) {
		for i := range w.records {
			builder.Add(&w.records[i])
		}
	}
	for _, w := range batch {
		builder.StartRun(int(w.whole.Bytes))
		add(w)
		for _, rider := range w.riders {
			add(rider)
		}
	}
	if withManifest {
		addManifest(builder, batch)
	}
	return builder.Finish()
}

func locate(batch []*write, s *segment.Segment) {
	for i, w := range batch {
		if w.whole.Locator = s.Runs[i].Encode(); !s.ID.Inline() {
			w.made = uint64(s.ID.Time().UnixMilli())
		}
	}
}
