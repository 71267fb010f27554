package e2e

import (
	"io"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

// requireSessionAcks takes the acks of batches of one record.
func requireSessionAcks(t *testing.T, session *testenv.AppendSession, from, to int) {
	t.Helper()
	for seq := from; seq < to; seq++ {
		require.Equal(t, testenv.AppendAnswer{Start: seq, End: seq + 1, Tail: seq + 1}, session.Next(t))
	}
}

func requireSessionEnd(t *testing.T, session *testenv.AppendSession, status int, mention string) {
	t.Helper()
	last := session.Next(t)
	require.Equal(t, status, last.Status, "%+v", last)
	require.Contains(t, last.Body, mention)
	_, err := session.Answer()
	require.Error(t, err, "nothing follows a terminal frame")
}

func TestS2AppendSessions(t *testing.T) {
	twoClients{
		"pipelining":  testSessionPipelining,
		"failures":    testSessionFailures,
		"truncation":  testTruncatedSessionFrame,
		"replacement": testSessionOfAReplacedStream,
		"revocation":  testRevocationEndsASession,
		"rate":        testSessionRecordsAreMetered,
	}.run(t)
}

func testSessionPipelining(t *testing.T, a, b testenv.Client) {
	const batches = 1500 // more than a session keeps in flight
	s := newAppendTarget(t, a, "")
	var want []string
	for _, c := range []testenv.Client{a, b.WithHTTP2(t)} {
		session, first := c.OpenAppendSession(t, s.path()), len(want)
		var inputs [][]byte
		for seq := first; seq < first+batches; seq++ {
			want = append(want, strconv.Itoa(seq))
			inputs = append(inputs, testenv.MatchingSeq(testenv.AppendInput(want[seq]), seq))
		}
		go func() {
			session.Send(inputs...)
			session.Close()
		}()
		requireSessionAcks(t, session, first, len(want))
		_, err := session.Answer()
		require.Equal(t, io.EOF, err)
	}
	require.Equal(t, want, s.bodies(t, a))
}

func testSessionFailures(t *testing.T, a, b testenv.Client) {
	s := appendTarget(createStream(t, a, "json-failures"))
	good := testenv.AppendInput("1")
	landed := 0
	for _, c := range []struct {
		frame   []byte
		status  int
		mention string
	}{
		{testenv.InputFrame(0, testenv.MatchingSeq(testenv.AppendInput("2"), 0)), 412, `"seq_num_mismatch"`},
		{testenv.InputFrame(0, testenv.AppendInput("{")), 422, "invalid JSON"},
		{testenv.InputFrame(0, nil), 422, "at least one record"},
		{testenv.InputFrame(0, good[:3]), 400, "bad_frame"},
		{testenv.InputFrame(0x80, good), 400, "bad_frame"},
		{testenv.InputFrame(0x20, []byte(zstdOf(strings.Repeat("x", 3*mib)))), 400, "bad_frame"},
		{[]byte{0xff, 0xff, 0xff}, 400, "bad_frame"},
	} {
		for _, client := range []testenv.Client{a, b.WithHTTP2(t)} {
			session := client.OpenAppendSession(t, s.path())
			// In one write, so that the batch behind the failure is surely there to be read.
			frames := string(testenv.InputFrame(0x20, []byte(zstdOf(string(good))))) + string(testenv.InputFrame(0x40, []byte(gzipOf(t, string(good))))) +
				string(c.frame) + string(testenv.InputFrame(0, testenv.AppendInput("3")))
			_, err := io.WriteString(session, frames)
			require.NoError(t, err)
			requireSessionAcks(t, session, landed, landed+2)
			requireSessionEnd(t, session, c.status, c.mention)
			landed += 2
		}
	}
	require.Equal(t, strings.Repeat("1", landed), strings.Join(s.bodies(t, a), ""))
}

func testTruncatedSessionFrame(t *testing.T, a, b testenv.Client) {
	s := newAppendTarget(t, a, "")
	session := b.WithHTTP2(t).OpenAppendSession(t, s.path())
	session.Send(testenv.AppendInput("whole"))
	_, err := session.Write(testenv.InputFrame(0, testenv.AppendInput("a", "b"))[:9]) // up to the end of a record
	require.NoError(t, err)
	session.Close()
	requireSessionAcks(t, session, 0, 1)
	requireSessionEnd(t, session, http.StatusBadRequest, "ended inside a frame")
	require.Equal(t, []string{"whole"}, s.bodies(t, a))
}

func testSessionOfAReplacedStream(t *testing.T, a, b testenv.Client) {
	s := newAppendTarget(t, a, "")
	session := b.WithHTTP2(t).OpenAppendSession(t, s.path())
	a.Do(t, http.MethodDelete, stream(s).path(), "").Require(t, http.StatusNoContent)
	newAppendTarget(t, a, "")
	session.Send(testenv.AppendInput("late"))
	requireSessionEnd(t, session, http.StatusNotFound, "stream_not_found")
	require.Empty(t, s.bodies(t, a))
}

func testRevocationEndsASession(t *testing.T, a, b testenv.Client) {
	s, key := newAppendTarget(t, a, ""), issueKey(t, a, mayUse)
	session := b.WithKey(key.Key).WithHTTP2(t).OpenAppendSession(t, s.path())
	session.Send(testenv.AppendInput("a"))
	requireSessionAcks(t, session, 0, 1)
	key.revoke(t, a)
	requireSessionEnd(t, session, http.StatusUnauthorized, "authn")
}

func testSessionRecordsAreMetered(t *testing.T, a, _ testenv.Client) {
	s, key := newAppendTarget(t, a, ""), issueKey(t, a, mayUse)
	a.Do(t, http.MethodPut, "/v2/limits/keys/"+key.ID, `{"publish":{"events_per_minute":3}}`).Require(t, http.StatusOK)
	session := a.WithKey(key.Key).WithHTTP2(t).OpenAppendSession(t, s.path())
	session.Send(testenv.AppendInput("a"), testenv.AppendInput("b"), testenv.AppendInput("c", "d"), testenv.AppendInput("e"))
	requireSessionAcks(t, session, 0, 2)
	requireSessionEnd(t, session, http.StatusTooManyRequests, "rate_limited")
	require.Equal(t, []string{"a", "b"}, s.bodies(t, a))
}

func TestSIGTERMAnswersWhatASessionAccepted(t *testing.T) {
	t.Parallel()
	cluster := testenv.StartCluster(t, 1)
	other, leaving := cluster.Frontends[0].Client, cluster.AddProxiedFrontend()
	s := newAppendTarget(t, other, "")
	idle, busy := leaving.OpenAppendSession(t, s.path()), leaving.WithHTTP2(t).OpenAppendSession(t, s.path())

	slot := leaving.ToS3.HoldEvery("/millrace/journal/")
	busy.Send(testenv.AppendInput("accepted"))
	slot.Wait()
	leaving.Terminate()
	requireSessionEnd(t, idle, http.StatusServiceUnavailable, "server_draining")
	slot.Release()

	requireSessionAcks(t, busy, 0, 1)
	requireSessionEnd(t, busy, http.StatusServiceUnavailable, "server_draining")
	require.Zero(t, leaving.Wait())
	require.Equal(t, []string{"accepted"}, s.bodies(t, other))
}

func TestSessionsLiveWithinASmallBudget(t *testing.T) {
	t.Parallel()
	server := testenv.StartEmbedded(t, "--buffer-size", "4MiB", "--max-body-size", "1MiB", "--cache-size", "8MiB")
	s, large := newAppendTarget(t, server.Client, ""), testenv.AppendInput(strings.Repeat("x", mib-8))
	client := server.WithHTTP2(t)
	idle := client.OpenAppendSession(t, s.path())

	// Three frames that stop short fill the budget, and are cut off once others want the room.
	ends := make(chan testenv.AppendAnswer, 3)
	for range cap(ends) {
		stalled := client.OpenAppendSession(t, s.path())
		_, err := stalled.Write(testenv.InputFrame(0, large)[:mib-100])
		require.NoError(t, err)
		go func() {
			end, _ := stalled.Answer()
			ends <- end
		}()
	}

	const batches = 200
	busy := client.OpenAppendSession(t, s.path())
	go func() {
		for range batches {
			busy.Send(large)
		}
	}()
	requireSessionAcks(t, busy, 0, batches)
	end := testenv.Receive(t, "a stalled session to be cut off", ends)
	require.Equal(t, http.StatusRequestTimeout, end.Status)
	require.Contains(t, end.Body, "too slowly")
	idle.Send(testenv.AppendInput("still open"))
	requireSessionAcks(t, idle, batches, batches+1)
	require.Less(t, server.PeakMemory(), batches*mib*3/4)
}
