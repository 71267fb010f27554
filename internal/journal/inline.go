package journal

import (
	"context"
	"math"
)

// headroomShare is the part of Redis's room below half of its maxmemory that one frontend may take
// between two looks. Sixteen frontends together then cannot fill it.
const headroomShare = 8

// AdmitsInline reports whether records of a standard stream may travel in their commit, and so reach the bucket in its slot.
// They may not if answers do not wait for that, or the bucket takes no slots, or Redis has little room.
func (j *Journal) AdmitsInline(namespace string, size int64) bool {
	if n := j.existing(namespace); j.Ack == AckIndex || n != nil && n.failing.Load() {
		return false
	}
	// For a while the records are also in the change log.
	return j.inlineRoom.Add(-2*size) >= 0
}

func (j *Journal) measureRoom(ctx context.Context) {
	if room, err := j.redis.Headroom(ctx); err == nil {
		j.inlineRoom.Store(min(room, math.MaxInt64/2) / headroomShare)
	}
}
