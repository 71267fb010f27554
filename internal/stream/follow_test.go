package stream

import (
	"context"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/test/testenv"
)

func (f frontend) follow() *Follower {
	follower := f.open(orders).Follow()
	f.t.Cleanup(follower.Close)
	return follower
}

func waitFor(t *testing.T, follower *Follower, seq uint64) (*View, error) {
	return follower.Wait(t.Context(), seq, time.After(testenv.Patience))
}

// joinedFrame is the bodies from seq on.
func joinedFrame(ctx context.Context, v *View, seq uint64, encodings *atomic.Int64) (Frame, error) {
	return v.SharedFrame(ctx, seq, "joined", func(ctx context.Context) (Frame, error) {
		encodings.Add(1)
		bodies, err := scanBodies(ctx, v, Range{From: seq, To: AtTail})
		return Frame{Bytes: []byte(strings.Join(bodies, "")), Next: v.Next}, err
	})
}

func TestFollowersShareOneFetchAndOneFrame(t *testing.T) {
	onBothStorages(t, func(t *testing.T, s storage) {
		reader, writer := s.frontend(), s.frontend()
		writer.create(orders, Creation{})
		followers := make([]*Follower, 50)
		for i := range followers {
			followers[i] = reader.follow()
		}
		for seq, body := range numbered(3, 1) {
			var (
				group     errgroup.Group
				encodings atomic.Int64
			)
			views, frames := make([]*View, len(followers)), make([]Frame, len(followers))
			for i, follower := range followers {
				group.Go(func() (err error) {
					if views[i], err = waitFor(t, follower, uint64(seq)); err == nil {
						frames[i], err = joinedFrame(t.Context(), views[i], uint64(seq), &encodings)
					}
					return err
				})
			}
			writer.add(body)
			require.NoError(t, group.Wait())
			for i := range followers {
				require.True(t, views[i].Recent(uint64(seq)))
				require.Equal(t, body, string(frames[i].Bytes))
			}
			require.EqualValues(t, 1, encodings.Load())
			require.EqualValues(t, seq+1, reader.objects.gets.Load())
		}
	})
}

func TestSlowFollowerFallsBackToOrdinaryReads(t *testing.T) {
	onBothStorages(t, func(t *testing.T, s storage) {
		f, bodies := s.frontend(), numbered(extentPage+2*keptExtents, 1)
		f.create(orders, Creation{})
		follower := f.follow()
		for i, body := range bodies[1:] {
			// A condition gives each append an extent of its own.
			f.start(Append{Prepare: records(body), Producer: &Producer{ID: strconv.Itoa(i)}}, nil)
		}
		f.add(bodies[0])
		_, err := waitFor(t, follower, uint64(len(bodies)-1))
		require.NoError(t, err)
		f.add("last")
		v, err := waitFor(t, follower, uint64(len(bodies)))
		require.NoError(t, err)

		require.False(t, v.Recent(0))
		require.LessOrEqual(t, len(v.extents), keptExtents+1)
		requireRangesBetween(t, v, append(bodies[1:], bodies[0], "last"), 0, len(bodies), len(bodies)+1)
	})
}

func TestLargeOrTrimmedRecordsAreNotForSharing(t *testing.T) {
	f := embeddedStorage(t).frontend()
	f.create(orders, Creation{Prepare: records(numbered(1, maxSharedSize)...)})
	f.add("1", "2")
	v := f.open(orders)
	require.False(t, v.Recent(0))
	require.True(t, v.Recent(1))
	f.apply(index.Trim(v.Number, 2))
	require.False(t, f.open(orders).Recent(1), "a cached frame would outlive the trim")
	require.True(t, f.open(orders).Recent(2))
}

func TestFollowerSeesWhatCameBetweenItsReadAndItsJoining(t *testing.T) {
	onBothStorages(t, func(t *testing.T, s storage) {
		reader, writer := s.frontend(), s.frontend()
		writer.create(orders, Creation{})
		before := reader.open(orders)
		writer.add("x")
		follower := before.Follow()
		defer follower.Close()
		v, err := waitFor(t, follower, 0)
		require.NoError(t, err)
		require.EqualValues(t, 1, v.Next)
	})
}

func TestFollowerLearnsOfACloseAndNeverCrossesToASuccessor(t *testing.T) {
	onBothStorages(t, func(t *testing.T, s storage) {
		reader, writer := s.frontend(), s.frontend()
		writer.create(orders, Creation{})
		old := reader.follow()
		require.NoError(t, writer.Delete(orders))
		writer.create(orders, Creation{Prepare: records("of the successor")})
		_, err := waitFor(t, old, 0)
		requireKind(t, fault.NotFound, err)

		current := reader.follow()
		_, err = writer.Append(t.Context(), orders, Append{Close: true})
		require.NoError(t, err)
		v, err := waitFor(t, current, 1)
		require.NoError(t, err)
		require.True(t, v.Closed)
	})
}
