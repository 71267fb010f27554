package e2e

import (
	"io"
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

// neverTimeOut keeps a live read open for longer than any test waits, so that only the event
// under test can end it.
var neverTimeOut = []string{"--long-poll-timeout", "10m", "--sse-max-age", "10m"}

func TestFollowersGetARecordWhoseNoticeWasLost(t *testing.T) {
	t.Parallel()
	cluster := testenv.StartCluster(t, 1, neverTimeOut...)
	writer, deaf := cluster.Frontends[0].Client, cluster.AddProxiedFrontend()
	polled, streamed := createStream(t, writer, "polled"), createStream(t, writer, "streamed")
	deaf.ToRedis.DropMessages()

	poll := inBackground(t, deaf.Client, http.MethodGet, polled.from(0)+"&live=long-poll", "")
	events := streamed.follow(t, deaf.Client)
	dropped := deaf.ToRedis.DroppedMessages()

	streamed.append(t, writer, "1")
	require.Equal(t, []string{"1"}, nextRecords(t, events))
	require.Empty(t, poll, "the long-poll must still be waiting")
	polled.append(t, writer, "2")
	require.Equal(t, []string{"2"}, splitRecords(t, testenv.Receive(t, "the long-poll", poll).Require(t, http.StatusOK).Body))
	testenv.WaitFor(t, "both notices to be dropped", func() bool { return deaf.ToRedis.DroppedMessages() >= dropped+2 })
}

func TestFollowerGetsWhatWasAppendedWhileItsFrontendWasCutOff(t *testing.T) {
	t.Parallel()
	cluster := testenv.StartCluster(t, 1, neverTimeOut...)
	writer, cutOff := cluster.Frontends[0].Client, cluster.AddProxiedFrontend()
	s := createStream(t, writer, "news")
	events := s.follow(t, cutOff.Client)

	cutOff.ToRedis.Refuse()
	s.append(t, writer, "1")
	cutOff.ToRedis.Heal()
	require.Equal(t, []string{"1"}, nextRecords(t, events))
}

func TestFollowerLearnsOfACloseWhoseNoticeWasLost(t *testing.T) {
	t.Parallel()
	cluster := testenv.StartCluster(t, 1, neverTimeOut...)
	writer, deaf := cluster.Frontends[0].Client, cluster.AddProxiedFrontend()
	s := createStream(t, writer, "news")
	deaf.ToRedis.DropMessages()
	events := s.follow(t, deaf.Client)

	writer.Do(t, http.MethodPost, s.path(), "", "Stream-Closed", "true").Require(t, http.StatusNoContent)
	require.Contains(t, events.Next(t).Data, `"streamClosed":true`)
	_, err := events.Read()
	require.ErrorIs(t, err, io.EOF)
}

func TestFollowersSeeEveryRecordOnceAndInOrder(t *testing.T) {
	t.Parallel()
	testenv.OnBothDeployments(t, func(t *testing.T, d testenv.Deployment) {
		a, b := d.Server(0).Client, d.Server(1).Client
		l := newLoad(t, a, 1)
		s := l.streams[0]
		followers := []*testenv.SSE{s.follow(t, a), s.follow(t, b), s.follow(t, b)}
		l.addWriters(4, a)
		l.addWriters(4, b)
		l.advance(10)
		// This one changes from history to live while the writers go on.
		followers = append(followers, b.OpenSSE(t, s.path()+"?offset=-1&live=sse"))
		l.advance(10)
		l.stopAndVerify(a)

		want := s.readAll(t, a)
		for _, events := range followers {
			var got []string
			for len(got) < len(want) {
				got = append(got, nextRecords(t, events)...)
			}
			require.Equal(t, want, got)
		}
	}, neverTimeOut...)
}
