package e2e

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

// startDoomedLoad returns a load that is under way on two frontends. Only producers use the
// victim, so whichever commit a test catches there, its appends are retried on the survivor.
func startDoomedLoad(t *testing.T) (l *load, victim *testenv.ProxiedFrontend, survivor testenv.Client) {
	cluster := testenv.StartCluster(t, 1)
	survivor, victim = cluster.Frontends[0].Client, cluster.AddProxiedFrontend()
	l = newLoad(t, survivor, 3)
	l.addProducers(12, victim.Client, survivor)
	l.addWriters(6, survivor)
	l.advance(5)
	return l, victim, survivor
}

func TestFrontendKilledAfterUploadLosesNothing(t *testing.T) {
	t.Parallel()
	l, victim, survivor := startDoomedLoad(t)

	commit := victim.ToRedis.HoldRequest(commitMarker)
	commit.Wait()
	victim.Kill()
	commit.Drop()

	l.advance(5)
	victim.Restart()
	l.stopAndVerify(survivor, victim.Client)
	require.Positive(t, l.count(storedByRetry), "the appends of the lost commit")
}

func TestFrontendKilledAfterCommitLeavesOneCopy(t *testing.T) {
	t.Parallel()
	l, victim, survivor := startDoomedLoad(t)

	reply := victim.ToRedis.HoldReply(commitMarker)
	reply.Wait()
	victim.Kill()
	reply.Drop()

	l.advance(5)
	victim.Restart()
	l.stopAndVerify(survivor, victim.Client)
	require.Positive(t, l.count(storedBeforeRetry), "the appends of the unanswered commit")
}

func TestDeadFrontendsCommitArrivingAfterTheRetriesAddsNoCopy(t *testing.T) {
	t.Parallel()
	l, victim, survivor := startDoomedLoad(t)

	commit := victim.ToRedis.HoldRequest(commitMarker)
	commit.Wait()
	victim.Kill()
	l.advance(5)
	commit.Release()
	testenv.WaitFor(t, "Redis to finish with the dead frontend", func() bool { return victim.ToRedis.Connections() == 0 })

	l.advance(5)
	l.stopAndVerify(survivor)
	require.Positive(t, l.count(storedByRetry), "the appends of the delayed commit")
}

func TestDroppedRedisReplyLeavesOneCopy(t *testing.T) {
	t.Parallel()
	kinds := map[string]func(*load, int, ...testenv.Client){
		"plain writers": (*load).addWriters, // nothing but the commit's own id protects these
		"producers":     (*load).addProducers,
	}
	for name, add := range kinds {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			cluster := testenv.StartCluster(t, 1)
			other, unlucky := cluster.Frontends[0].Client, cluster.AddProxiedFrontend()
			l := newLoad(t, other, 3)
			add(l, 12, unlucky.Client)
			l.addWriters(6, other)
			l.advance(5)
			for range 3 {
				unlucky.ToRedis.DropReply(commitMarker).Wait()
				l.advance(3)
			}
			l.stopAndVerify(other, unlucky.Client)
		})
	}
}

func TestProducerRetryOnAnotherFrontendAfterALostReplyIsADuplicate(t *testing.T) {
	t.Parallel()
	cluster := testenv.StartCluster(t, 1)
	other, unlucky := cluster.Frontends[0].Client, cluster.AddProxiedFrontend()
	s := createStream(t, unlucky.Client, "orders")
	unlucky.Do(t, http.MethodPost, s.path(), "0", asProducer("p", 0)...).Require(t, http.StatusOK)

	reply := unlucky.ToRedis.HoldReply(commitMarker)
	first := inBackground(t, unlucky.Client, http.MethodPost, s.path(), "1", asProducer("p", 1)...)
	reply.Wait()
	other.Do(t, http.MethodPost, s.path(), "1", asProducer("p", 1)...).Require(t, http.StatusNoContent)
	other.Do(t, http.MethodPost, s.path(), "2", asProducer("p", 2)...).Require(t, http.StatusOK)
	reply.Drop()

	answer := testenv.Receive(t, "the first attempt", first).Require(t, http.StatusOK)
	requireNextOffset(t, 2, answer)
	require.Equal(t, []string{"0", "1", "2"}, s.readAll(t, unlucky.Client))
}

func TestRedisKilledUnderLoadLosesNothing(t *testing.T) {
	t.Parallel()
	cluster := testenv.StartCluster(t, 1)
	direct, proxied := cluster.Frontends[0].Client, cluster.AddProxiedFrontend()
	l := newLoad(t, direct, 3)
	for _, c := range []testenv.Client{direct, proxied.Client} {
		l.addWriters(6, c)
		l.addProducers(6, c)
	}
	l.advance(5)

	// Redis dies once before it has a certain commit, and once when it has applied one that is not yet answered.
	for _, hold := range []func(string) *testenv.Trap{proxied.ToRedis.HoldRequest, proxied.ToRedis.HoldReply} {
		trap := hold(commitMarker)
		trap.Wait()
		cluster.Redis.Kill()
		trap.Drop()
		cluster.Redis.Restart()
		l.advance(5)
	}
	l.stopAndVerify(direct, proxied.Client, cluster.AddFrontend().Client)
}

func TestEmbeddedServerKilledUnderLoadLosesNothing(t *testing.T) {
	t.Parallel()
	server := testenv.StartEmbedded(t)
	l := newLoad(t, server.Client, 3)
	l.addWriters(8, server.Client)
	l.addProducers(8, server.Client)
	l.advance(5)
	for range 5 {
		server.Kill()
		server.Restart()
		l.advance(5)
	}
	l.stopAndVerify(server.Client)
	require.Positive(t, l.count(failed), "appends that a kill interrupted")
}
