package stream

import (
	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/clock"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/segment"
)

// TimeMode says whose clock gives a record its time. The values are stored.
type TimeMode string

// A mode applies only to writers that can give times. The records of all others get the server's.
const (
	PreferWriterTime  TimeMode = ""
	RequireWriterTime TimeMode = "writer"
	ArrivalTime       TimeMode = "arrival"
)

// Timestamping is how a stream treats writers' times.
type Timestamping struct {
	Mode TimeMode `json:"mode,omitempty"`
	// Uncapped lets a writer's time be later than the server's.
	Uncapped bool `json:"uncapped,omitempty"`
}

// stamp gives the records times that never fall, and sums them up in the run.
func (w *write) stamp(now clock.Reading, times []*uint64, policy Timestamping) error {
	w.run, w.stamped = index.Run{Count: uint64(len(w.records)), Arrived: uint64(now.Latest)}, now.Now
	for i := range w.records {
		r, time := &w.records[i], uint64(now.Now)
		switch {
		case r.Size() > segment.MaxRecordSize:
			return fault.New(fault.TooLarge, "a record may hold at most %d bytes", segment.MaxRecordSize)
		case times == nil, policy.Mode == ArrivalTime:
		case times[i] == nil && policy.Mode == RequireWriterTime:
			return fault.New(fault.Invalid, "the stream requires a timestamp on every record, and record %d has none", i)
		case times[i] != nil && (policy.Uncapped || *times[i] < time):
			time = *times[i]
		}
		w.run.MaxTime = max(w.run.MaxTime, time)
		w.run.Bytes += uint64(r.Size())
		r.Time = w.run.MaxTime
	}
	return nil
}
