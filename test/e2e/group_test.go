package e2e

import (
	"encoding/json"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

// The lease outlasts the test, so no partition moves here because of time.
func TestConsumerGroups(t *testing.T) {
	t.Parallel()
	testenv.OnBothDeployments(t, func(t *testing.T, d testenv.Deployment) {
		for name, test := range map[string]func(*testing.T, groupStream){
			"acknowledging": testGroupAcknowledging, "rebalancing": testGroupRebalancing, "waiting": testGroupWaiting,
			"overlap": testGroupOverlappingPolls, "growth": testGroupGrowth, "parameters": testGroupParameters,
			"resetting": testGroupResetting, "listing": testGroupListing, "refusals": testGroupRefusals,
			"restarting": testGroupRestartingWorker, "future": testFutureStarts, "skipping": testGroupSkipping, "successor": testGroupCursorOfADeletedStream,
		} {
			t.Run(name, func(t *testing.T) { test(t, newGroupStream(t, d, 4)) })
		}
	}, "--group-lease", "1h")
}

func testGroupAcknowledging(t *testing.T, s groupStream) {
	s.publish(8, 8)
	a := s.member("a", 0)
	a.poll("&limit=2&cursor=none")
	first := a.poll("&limit=2&cursor=none")
	require.Equal(t, []int{0, 1}, first.seqs())
	require.True(t, first.Pagination.HasMore)
	for range 2 {
		require.Equal(t, []int{2, 3}, a.poll("&limit=2"+first.ack()).seqs())
	}
	third := a.poll("&limit=2")
	require.Equal(t, []int{4, 5}, third.seqs())

	a.commit(first.Pagination.Cursor).Require(t, http.StatusNoContent)
	require.Equal(t, 4, s.status().Lag)
	require.True(t, s.status().Members[0].Unacknowledged)
	a.commit(third.Pagination.Cursor).Require(t, http.StatusNoContent)
	require.Equal(t, []int{6, 6, 6, 6}, s.status().Offsets)
	last := a.poll("&cursor=none")
	require.Equal(t, []int{6, 7}, last.seqs())
	require.False(t, last.Pagination.HasMore)
}

func testGroupRebalancing(t *testing.T, s groupStream) {
	s.publish(40, 40)
	a, b := s.member("a", 0), s.member("b", 1)
	lost := a.poll("")
	require.Empty(t, b.poll("").Events, "every partition is in a's batch")
	mine, theirs := a.poll("&cursor=none"), b.poll("")
	require.NotEmpty(t, mine.Events)
	require.NotEmpty(t, theirs.Events)
	require.ElementsMatch(t, lost.seqs(), append(mine.seqs(), theirs.seqs()...))

	b.leave().Require(t, http.StatusNoContent)
	require.Equal(t, theirs.seqs(), a.poll(mine.ack()).seqs())
	requireGroupRefusal(t, b.send(theirs.ack()), http.StatusConflict, "LEASE_EXPIRED")
}

func testGroupWaiting(t *testing.T, s groupStream) {
	a, b, c := s.member("a", 0), s.member("b", 1), s.member("c", 1)
	toA := a.longPoll("")
	s.awaitMembers(1)
	toB := b.longPoll("")
	s.awaitMembers(2)
	require.Len(t, s.status().Members[1].Partitions, 2, "taken from a member that waits")
	s.publish(40, 40)
	first, second := toA(), toB()
	require.ElementsMatch(t, seqsBetween(0, 40), append(first.seqs(), second.seqs()...))

	b.commit("").Require(t, http.StatusNoContent)
	toC := c.longPoll("")
	s.awaitMembers(3)
	a.leave().Require(t, http.StatusNoContent)
	inherited := toC().seqs()
	require.NotEmpty(t, inherited)
	require.Subset(t, first.seqs(), inherited)
}

func testGroupOverlappingPolls(t *testing.T, s groupStream) {
	a := s.member("a", 0)
	abandoned := a.longPoll("")
	s.awaitMembers(1)
	require.Empty(t, a.poll("").Events)
	s.publish(3, 3)
	require.Empty(t, abandoned().Events)
	require.Equal(t, []int{0, 1, 2}, a.poll("").seqs())

	orphaned := s.member("b", 1).longPoll("")
	s.awaitMembers(2)
	s.do(http.MethodDelete, "/groups/g", "").Require(t, http.StatusNoContent)
	require.Empty(t, orphaned().Events)
	s.do(http.MethodGet, "/groups/g", "").Require(t, http.StatusNotFound)
}

func testGroupGrowth(t *testing.T, s groupStream) {
	a, b := s.member("a", 0), s.member("b", 1)
	a.poll("")
	b.poll("")
	s.publish(40, 40)
	s.do(http.MethodPatch, "", `{"partitions":16}`).Require(t, http.StatusOK)
	s.publish(40, 40)
	require.ElementsMatch(t, seqsBetween(0, 40), append(a.poll("").seqs(), b.poll("").seqs()...))
	require.Empty(t, a.poll("").Events, "b may hold earlier events of a key that moved")
	toA := a.longPoll("")
	b.commit("").Require(t, http.StatusNoContent)
	require.ElementsMatch(t, seqsBetween(40, 80), append(toA().seqs(), b.poll("").seqs()...))
	require.Len(t, s.status().Offsets, 16)
}

func testGroupParameters(t *testing.T, s groupStream) {
	s.publish(10, 10)
	a := s.member("a", 0)
	require.Equal(t, []int{5, 7}, a.poll("&start_sequence=4&event_type=t.b,t.c&limit=2").seqs())
	for _, other := range []string{"", "&event_type=t.a"} {
		requireGroupRefusal(t, s.member("b", 1).send(other), http.StatusConflict, "GROUP_FILTER_MISMATCH")
	}
	require.Equal(t, []int{9}, a.poll("&start_sequence=0&event_type=t.c,t.b").seqs())

	s.do(http.MethodDelete, "/groups/g", "").Require(t, http.StatusNoContent)
	require.Empty(t, a.poll("&start_timestamp=2999-01-01T00:00:00Z").Events)
	s.publish(1, 1)
	require.Empty(t, a.poll("").Events, "it is from before the start")
	s.do(http.MethodPost, "/groups/g/reset", `{"start_sequence":10}`).Require(t, http.StatusOK)
	require.Equal(t, []int{10}, a.poll("").seqs())
}

func testGroupResetting(t *testing.T, s groupStream) {
	s.publish(4, 4)
	a := s.member("a", 0)
	for body, from := range map[string]int{
		`{"to":"earliest"}`: 0, `{"to":"latest"}`: 4, `{"start_sequence":3}`: 3, `{"start_timestamp":"2001-01-01T00:00:00+02:00"}`: 0,
	} {
		s.do(http.MethodDelete, "/groups/g", "")
		before := a.poll("&limit=1")
		s.do(http.MethodPost, "/groups/g/reset", body).Require(t, http.StatusOK)
		require.Equal(t, seqsBetween(from, 4), a.poll("").seqs(), body)
		requireGroupRefusal(t, a.commit(before.Pagination.Cursor), http.StatusConflict, "LEASE_EXPIRED")
	}
}

func testGroupListing(t *testing.T, s groupStream) {
	s.publish(5, 5)
	for _, name := range []string{"b%2F%3C", "c", "a"} {
		s.do(http.MethodGet, "/events?consumer_id=x&start_sequence=2&consumer_group="+name, "").Require(t, http.StatusOK)
		s.do(http.MethodGet, "/groups/"+name, "").Require(t, http.StatusOK)
	}
	var names []string
	for cursor, more := "", true; more; {
		var page struct {
			groupBatch
			Groups []groupStatus
		}
		require.NoError(t, json.Unmarshal([]byte(s.do(http.MethodGet, "/groups?limit=2&cursor="+cursor, "").Require(t, http.StatusOK).Body), &page))
		for _, g := range page.Groups {
			require.Equal(t, []int{3, 3}, []int{g.Lag, g.Members[0].Lag})
			require.Equal(t, "x", g.Members[0].ID)
			names = append(names, g.ID)
		}
		cursor, more = page.Pagination.Cursor, page.Pagination.HasMore
	}
	require.Equal(t, []string{"a", "b/<", "c"}, names)

	s.do(http.MethodDelete, "", "").Require(t, http.StatusNoContent)
	require.Contains(t, newGroupStream(t, s.d, 4).do(http.MethodGet, "/groups", "").Body, `"groups":[]`, "a successor inherits none")
}

func testGroupRefusals(t *testing.T, s groupStream) {
	s.publish(2, 2)
	a := s.member("a", 0)
	for _, resp := range []testenv.Response{
		s.do(http.MethodGet, "/groups/g", ""), s.do(http.MethodDelete, "/groups/g", ""),
		s.do(http.MethodPost, "/groups/g/reset", `{"to":"latest"}`), a.commit(""), a.leave(),
	} {
		requireGroupRefusal(t, resp, http.StatusNotFound, "GROUP_NOT_FOUND")
	}
	ack, standalone := a.poll("").ack(), a.batchOf(s.do(http.MethodGet, "/events", "")).ack()
	for query, field := range map[string]string{
		"consumer_group=g":                                         "consumer_id",
		"consumer_group=&consumer_id=a":                            "consumer_group",
		"consumer_group=g%00&consumer_id=a":                        "consumer_group",
		"consumer_group=g&consumer_id=%ff":                         "consumer_id",
		"consumer_group=g&consumer_id=" + strings.Repeat("a", 257): "consumer_id",
		"consumer_group=g&consumer_id=a&partition_id=0":            "partition_id",
		"consumer_group=h&consumer_id=a&event_type=%ff":            "event_type",
		"consumer_group=g&consumer_id=b" + ack:                     "cursor",
		"consumer_group=h&consumer_id=a" + ack:                     "cursor",
		"consumer_group=g&consumer_id=a" + standalone:              "cursor",
		"limit=1" + ack: "cursor",
	} {
		requireGroupRefusal(t, s.do(http.MethodGet, "/events?"+query, ""), http.StatusBadRequest, `"field":"`+field+`"`)
	}
	for body, field := range map[string]string{
		"": "body", `{"to":"latest","start_sequence":0}`: "body", `{"to":"end"}`: "to",
		`{"start_sequence":3}`: "start_sequence", `{"start_sequence":-1}`: "start_sequence", `{"start_timestamp":"2026-01-01T00:00:00"}`: "start_timestamp",
	} {
		requireGroupRefusal(t, s.do(http.MethodPost, "/groups/g/reset", body), http.StatusBadRequest, `"field":"`+field+`"`)
	}
	requireGroupRefusal(t, s.member("", 0).commit(""), http.StatusBadRequest, `"field":"consumer_id"`)
	require.Equal(t, 2, s.status().Lag, "no refusal acknowledged anything")
}

func TestConsumerGroupLeases(t *testing.T) {
	t.Parallel()
	testenv.OnBothDeployments(t, func(t *testing.T, d testenv.Deployment) {
		s := newGroupStream(t, d, 4)
		s.publish(20, 20)
		silent, waiting := s.member("silent", 0), s.member("waiting", 1)
		lost := silent.poll("")
		answer := waiting.longPoll("")
		s.awaitMembers(2)
		// A third member's lease is the clock: once it is over, so is the first lease of the other two.
		s.member("clock", 0).poll("")
		testenv.WaitFor(t, "a lease to run out", func() bool {
			silent.commit("none").Require(t, http.StatusNoContent)
			return len(s.status().Members) == 2
		})
		require.Equal(t, "waiting", s.status().Members[1].ID)
		taken := answer()
		require.Equal(t, lost.seqs(), taken.seqs())

		requireGroupRefusal(t, silent.send(lost.ack()), http.StatusConflict, "LEASE_EXPIRED")
		requireGroupRefusal(t, silent.commit(""), http.StatusConflict, "LEASE_EXPIRED")
		require.Empty(t, silent.poll("").Events)
		require.Equal(t, 20, s.status().Lag, "a poll without a cursor joins anew, and acknowledges nothing")
	}, "--group-lease", "3s")
}
