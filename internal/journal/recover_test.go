package journal

import (
	"errors"
	"net"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/segment"
	"github.com/millrace-streams/millrace/test/testenv"
)

var errInjected = errors.New("injected")

func refuse() error { return errInjected }

func TestAWipedRedisIsRebuilt(t *testing.T) {
	s := newSite(t)
	a, b := s.open(AckJournal), s.open(AckJournal)
	a.add("1", "2")
	b.add("3")
	before, err := b.read()
	require.NoError(t, err)
	s.wipe()
	require.Equal(t, []string{"1", "2", "3"}, b.labels())
	a.add("4")
	s.wipe()
	require.Equal(t, []string{"1", "2", "3", "4"}, s.open(AckJournal).labels())
	after, err := b.read()
	require.NoError(t, err)
	require.Greater(t, after.Commit, before.Commit)
	require.Empty(t, b.losses())
}

func TestReadingAnUnknownNamespaceLeavesNoTrace(t *testing.T) {
	s := newSite(t)
	f := s.open(AckJournal)
	require.Empty(t, f.labels())
	require.Empty(t, s.names(ns+"/"))
	require.Empty(t, s.redis.Client().Keys(t.Context(), "*"+ns+"*").Val())
	s.open(AckJournal).add("1")
	require.Equal(t, []string{"1"}, f.labels())
}

func TestARestartKeepsWhatOnlyRedisHas(t *testing.T) {
	s := newSite(t)
	f := s.open(AckAuto)
	f.express = true
	f.add("1")
	f.onPut("/journal/", refuse)
	f.add("2")
	s.redis.Kill()
	s.redis.Restart()
	f.beforePut.Store(nil)
	require.Equal(t, []string{"1", "2"}, f.labels())
	require.Empty(t, f.losses())

	_, err := f.Flush(t.Context(), ns)
	require.NoError(t, err)
	s.wipe()
	require.Equal(t, []string{"1", "2"}, f.labels())
}

func TestUnderAckIndexALossIsMarked(t *testing.T) {
	s := newSite(t)
	f := s.open(AckIndex)
	f.add("1")
	testenv.WaitFor(t, "the journal to follow", func() bool { return len(s.names(entryDir(ns))) == 1 })
	f.onPut("/journal/", refuse)
	f.add("2")
	s.wipe()
	other := s.open(AckIndex)
	require.Equal(t, []string{"1"}, other.labels())
	require.Len(t, other.losses(), 1)
}

func TestALossIsMarkedThoughRedisHasAllThatTheBucketHas(t *testing.T) {
	s := newSite(t, "--appendonly", "no")
	f := s.open(AckIndex)
	f.add("1")
	_, err := f.Flush(t.Context(), ns)
	require.NoError(t, err)
	f.onPut("/journal/", refuse)
	f.add("2")
	require.NoError(t, s.redis.Client().Save(t.Context()).Err())
	f.add("lost")
	s.redis.Restart()
	other := s.open(AckIndex)
	require.Equal(t, []string{"1", "2"}, other.labels())
	require.Len(t, other.losses(), 1)

	_, err = other.Flush(t.Context(), ns)
	require.NoError(t, err)
	s.wipe()
	require.Equal(t, []string{"1", "2"}, other.labels())
	require.Len(t, other.losses(), 2, "the first mark was journaled")
}

func TestAnotherFrontendShipsForOneThatCannot(t *testing.T) {
	s := newSite(t)
	dying := s.open(AckIndex)
	s.open(AckIndex)
	testenv.WaitFor(t, "both subscriptions", func() bool {
		return s.redis.Client().PubSubNumSub(t.Context(), "millrace:notices").Val()["millrace:notices"] == 2
	})
	dying.onPut("/journal/", refuse)
	dying.add("1")
	testenv.WaitFor(t, "the journal to follow", func() bool { return len(s.names(entryDir(ns))) == 1 })
}

func TestAnOldSnapshotIsNeverServed(t *testing.T) {
	// DEBUG RELOAD is the one way back that keeps Redis's identity and connections.
	s := newSite(t, "--enable-debug-command", "local")
	for i, knewBetter := range []bool{true, false} {
		writer := s.open(AckJournal)
		writer.add(numbered(2*i, 2*i+1)...)
		require.NoError(t, s.redis.Client().Save(t.Context()).Err())
		writer.add(numbered(2*i+1, 2*i+2)...)
		require.NoError(t, s.redis.Client().Do(t.Context(), "DEBUG", "RELOAD", "NOSAVE").Err())
		reader := writer
		if !knewBetter {
			reader = s.open(AckJournal)
		}
		require.Equal(t, numbered(0, 2*i+2), reader.labels())
	}
}

// staleReplica returns a new primary that has what the site's Redis had before more was called.
func staleReplica(s *site, more func()) *testenv.Redis {
	host, port, _ := net.SplitHostPort(s.redis.Addr)
	replica := testenv.StartRedis(s, "--replicaof", host, port)
	testenv.WaitFor(s, "the replica's first sync", func() bool { return replica.Client().Exists(s.Context(), "millrace:{"+ns+"}:meta").Val() == 1 })
	require.NoError(s, replica.Client().Do(s.Context(), "REPLICAOF", "NO", "ONE").Err())
	more()
	return replica
}

func TestTwoPrimariesCannotBothAcknowledge(t *testing.T) {
	onBothStores(t, testTwoPrimaries, "--repl-diskless-sync-delay", "0")
}

func testTwoPrimaries(t *testing.T, s *site) {
	old := s.open(AckJournal)
	old.add("1")
	promoted := s.openAt(staleReplica(s, func() { old.add("2") }).URL, AckJournal)
	promoted.add("3")
	require.Equal(t, []string{"1", "2", "3"}, promoted.labels())

	want := []string{"1", "2", "3"}
	if at, err := old.try("4"); err == nil { // only if it noticed first, and caught up
		require.EqualValues(t, 3, at)
		want = append(want, "4")
	}
	require.NoError(t, promoted.Close())
	s.wipe()
	require.Equal(t, want, s.open(AckJournal).labels())
}

func TestAReplacedPrimaryIsNotReadAfterAQuietSpell(t *testing.T) {
	s := newSite(t, "--repl-diskless-sync-delay", "0")
	old := s.open(AckJournal)
	old.add("1")
	s.openAt(staleReplica(s, func() { old.add("2") }).URL, AckJournal).add("3")
	n := old.namespace(ns)
	n.mu.Lock()
	n.checked, n.used = n.checked.Add(-time.Minute), n.checked.Add(-time.Minute)
	n.mu.Unlock()
	require.Equal(t, []string{"1", "2", "3"}, old.labels())
}

func TestAFrontendPausedAcrossARecoveryDoesNotAcknowledge(t *testing.T) {
	onBothStores(t, testPausedAcrossARecovery)
}

func testPausedAcrossARecovery(t *testing.T, s *site) {
	paused, other := s.open(AckJournal), s.open(AckJournal)
	paused.add("1")
	reached, resume, result := make(chan struct{}), make(chan struct{}), make(chan error, 1)
	paused.onPut("/journal/", sync.OnceValue(func() error {
		close(reached)
		<-resume
		return nil
	}))
	go func() {
		_, err := paused.try("lost")
		result <- err
	}()
	testenv.Receive(t, "the shipment", reached)
	s.wipe()
	other.add("2")
	close(resume)
	require.Error(t, testenv.Receive(t, "the answer", result))

	s.wipe()
	require.Equal(t, []string{"1", "2"}, paused.labels(), "the late object must not count")
}

func TestAnUnansweredCommitIsNotSentAgainInAnotherHistory(t *testing.T) {
	s := newSite(t)
	proxy := testenv.NewProxy(t, s.redis.Addr)
	writer, other := s.openAt("redis://"+proxy.Addr, AckJournal), s.open(AckJournal)
	writer.add("1")
	trap, result := proxy.HoldReply(":writer:"), make(chan error, 1)
	go func() {
		_, err := writer.try("2")
		result <- err
	}()
	trap.Wait()
	require.Equal(t, []string{"1", "2"}, other.labels()) // which ships it
	s.wipe()
	trap.Drop()
	require.Error(t, testenv.Receive(t, "the answer", result))
	require.Equal(t, []string{"1", "2"}, writer.labels())
}

func TestNothingIsRevealedBeforeItIsJournaled(t *testing.T) {
	s := newSite(t)
	f := s.open(AckJournal)
	f.add("1")
	f.onPut("/journal/", refuse)
	_, err := f.try("2")
	require.ErrorIs(t, err, errInjected)
	_, err = f.read()
	require.ErrorIs(t, err, errInjected)
	_, err = f.Commit(t.Context(), ns, []index.Txn{{Guards: []index.Guard{index.Equal("K2", nil)}}})
	require.ErrorIs(t, err, errInjected, "a failed guard tells what it found")
}

func TestAnInterruptedRecoveryIsTakenUp(t *testing.T) {
	for _, object := range []string{kindFence, kindClaim, "/journal/", kindStart} {
		t.Run(object, func(t *testing.T) {
			s := newSite(t)
			f := s.open(AckJournal)
			f.add("1", "2")
			s.wipe()
			f.onPut(object, refuse)
			_, err := f.read()
			require.ErrorContains(t, err, errInjected.Error())
			other := s.open(AckJournal)
			other.add("3")
			s.wipe()
			require.Equal(t, []string{"1", "2", "3"}, other.labels())
		})
	}
}

func TestFrontendsThatRaceToRecoverAgree(t *testing.T) {
	s := newSite(t)
	frontends := []*frontend{s.open(AckJournal), s.open(AckJournal), s.open(AckJournal)}
	var want []string
	for round := range 4 {
		s.wipe()
		var group errgroup.Group
		at := make([]uint64, len(frontends))
		labels := numbered(round*3, round*3+3)
		for i, f := range frontends {
			group.Go(func() (err error) {
				at[i], err = f.try(labels[i])
				return err
			})
		}
		require.NoError(t, group.Wait())
		want = append(want, "", "", "")
		for i, label := range labels {
			want[at[i]] = label
		}
		require.Equal(t, want, frontends[0].labels())
	}
}

func TestDamageToTheJournalStopsARecoveryAndIsNamed(t *testing.T) {
	s := newSite(t)
	f := s.open(AckJournal)
	f.add("1", "2", "3")
	middle := s.names(entryDir(ns))[1]
	whole, err := s.store.Get(t.Context(), middle, 0, segment.Whole)
	require.NoError(t, err)
	s.wipe()

	require.NoError(t, s.store.Put(t.Context(), middle, whole[:len(whole)-1]))
	_, err = f.read()
	require.ErrorContains(t, err, middle)
	require.NoError(t, s.store.Delete(t.Context(), middle))
	f.awaitFailure("lacks commits 2 to 2")
	require.NoError(t, s.store.Put(t.Context(), middle, whole))
	f.awaitService()
	require.Equal(t, []string{"1", "2", "3"}, f.labels())
}

func TestARecoveryThatCannotFinishKeepsRedisAndLittersNoMore(t *testing.T) {
	s := newSite(t, "--appendonly", "no")
	f := s.open(AckJournal)
	f.add("1")
	require.NoError(t, s.redis.Client().Save(t.Context()).Err())
	f.add("2")
	require.NoError(t, s.store.Put(t.Context(), s.names(entryDir(ns))[0], []byte("damage")))
	s.redis.Restart()
	for range 3 {
		n := f.namespace(ns)
		n.mu.Lock()
		n.retryAt = time.Time{}
		n.mu.Unlock()
		_, err := f.read()
		require.ErrorContains(t, err, segment.ErrDamaged.Error())
		require.Len(t, s.names(historyDir(ns)), 4+2, "the first history, and one fence and claim")
	}
	require.EqualValues(t, 1, s.redis.Client().ZCard(t.Context(), "millrace:{"+ns+"}:extents").Val())
}

func TestAnUnusedNamespaceIsForgotten(t *testing.T) {
	f := newSite(t).open(AckJournal)
	f.add("1")
	n := f.namespace(ns)
	n.forgetIfIdle(time.Now().Add(forgetAfter))
	require.False(t, slices.Contains(f.all(), n))
	f.add("2")
	require.Equal(t, []string{"1", "2"}, f.labels())
}

func TestARedisAheadOfADamagedBucketIsNotDestroyed(t *testing.T) {
	s := newSite(t)
	f := s.open(AckJournal)
	f.add("1", "2")
	require.NoError(t, s.store.Delete(t.Context(), s.names(entryDir(ns))[1]))
	s.redis.Kill()
	s.redis.Restart()
	require.Equal(t, []string{"1", "2"}, f.labels())
	s.wipe()
	require.Equal(t, []string{"1", "2"}, f.labels(), "and the bucket is whole again")
}

func TestAckAutoFollowsRedis(t *testing.T) {
	s := newSite(t)
	f := s.open(AckAuto)
	require.True(t, f.AcksEarly())
	require.NoError(t, s.redis.Client().ConfigSet(t.Context(), "appendfsync", "everysec").Err())
	testenv.WaitFor(t, "the switch to the journal", func() bool { return !f.AcksEarly() })
	require.NoError(t, s.redis.Client().ConfigSet(t.Context(), "appendfsync", "always").Err())
	testenv.WaitFor(t, "the switch back", f.AcksEarly)
	host, port, _ := net.SplitHostPort(s.redis.Addr)
	replica := testenv.StartRedis(t, "--replicaof", host, port)
	testenv.WaitFor(t, "the replica to be noticed", func() bool { return s.redis.Client().Exists(t.Context(), "millrace:replicated").Val() == 1 })
	replica.Kill()
	s.redis.Restart() // after which Redis itself shows no trace of it
	require.False(t, s.open(AckAuto).AcksEarly())
	require.False(t, f.AcksEarly())

	managed := testenv.StartRedis(t, "--rename-command", "CONFIG", "")
	require.False(t, (&site{T: t, redis: managed, store: newStore(t)}).open(AckAuto).AcksEarly())
}

func TestSegmentsWithoutAJournalAreNotTakenForAnEmptyNamespace(t *testing.T) {
	s := newSite(t)
	object := segment.NewID(time.Now().Add(-time.Hour)).Object(ns)
	require.NoError(t, s.store.Put(t.Context(), object, []byte("the only copy")))
	f := s.open(AckJournal)
	_, err := f.try("1")
	require.ErrorContains(t, err, object)
	require.NoError(t, s.store.Delete(t.Context(), object))
	f.awaitService()
	f.add("1")
}
