package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

// groupStream is a stream of the Event Streams API, whose consumers are in the group "g".
type groupStream struct {
	t    *testing.T
	d    testenv.Deployment
	path string
}

func newGroupStream(t *testing.T, d testenv.Deployment, partitions int) groupStream {
	name := strings.ReplaceAll(t.Name(), "/", ".")
	d.Server(0).Do(t, http.MethodPost, "/v2/streams", fmt.Sprintf(`{"name":%q,"partitions":%d}`, name, partitions)).Require(t, http.StatusCreated)
	return groupStream{t, d, "/v2/streams/" + name}
}

// publish sends n events. Their keys go round "k0" up to keys, and their types round "t.a" and "t.b".
func (s groupStream) publish(n, keys int) {
	events := make([]string, n)
	for i := range events {
		events[i] = fmt.Sprintf(`{"key":"k%d","type":"t.%c","data":{}}`, i%keys, 'a'+i%2)
	}
	s.do(http.MethodPost, "/events", `{"events":[`+strings.Join(events, ",")+`]}`).Require(s.t, http.StatusAccepted)
}

func (s groupStream) do(method, path, body string) testenv.Response {
	return s.d.Server(0).Do(s.t, method, s.path+path, body, asJSON...)
}

type groupStatus struct {
	ID      string
	Lag     int
	Offsets []int
	Members []struct {
		ID             string `json:"consumer_id"`
		Partitions     []int
		Lag            int
		Unacknowledged bool
	}
}

// status is empty if there is no group.
func (s groupStream) status() (g groupStatus) {
	require.NoError(s.t, json.Unmarshal([]byte(s.d.Server(1).Do(s.t, http.MethodGet, s.path+"/groups/g", "").Body), &g))
	return g
}

func (s groupStream) awaitMembers(n int) {
	testenv.WaitFor(s.t, fmt.Sprint(n, " members"), func() bool { return len(s.status().Members) == n })
}

// groupMember sends each request to the next frontend.
type groupMember struct {
	groupStream
	id   string
	turn int
}

func (s groupStream) member(id string, firstFrontend int) *groupMember {
	return &groupMember{s, id, firstFrontend}
}

type groupBatch struct {
	Events []struct {
		Seq int `json:"sequence_number"`
		Key string
	}
	Pagination struct {
		Cursor  string `json:"next_cursor"`
		HasMore bool   `json:"has_more"`
	}
}

func (b groupBatch) seqs() []int {
	seqs := []int{}
	for _, e := range b.Events {
		seqs = append(seqs, e.Seq)
	}
	return seqs
}

// ack is the query that acknowledges the batch.
func (b groupBatch) ack() string { return "&cursor=" + b.Pagination.Cursor }

func (m *groupMember) next(query string) (testenv.Client, string) {
	m.turn++
	return m.d.Server(m.turn - 1).Client, m.path + "/events?consumer_group=g&consumer_id=" + m.id + query
}

func (m *groupMember) send(query string) testenv.Response {
	c, path := m.next(query)
	return c.Do(m.t, http.MethodGet, path, "")
}

func (m *groupMember) poll(query string) groupBatch { return m.batchOf(m.send(query)) }

func (m *groupMember) batchOf(resp testenv.Response) (b groupBatch) {
	require.NoError(m.t, json.Unmarshal([]byte(resp.Require(m.t, http.StatusOK).Body), &b))
	return b
}

// tryPoll is poll for other goroutines.
func (m *groupMember) tryPoll(ctx context.Context, query string) (b groupBatch, err error) {
	c, path := m.next(query)
	resp, err := c.Try(ctx, http.MethodGet, path, "")
	if err != nil {
		return b, err
	} else if resp.Status != http.StatusOK {
		return b, fmt.Errorf("member %s: %s", m.id, resp)
	}
	err = json.Unmarshal([]byte(resp.Body), &b)
	return b, err
}

// longPoll starts a poll that waits as long as it may, and returns what waits for its answer.
func (m *groupMember) longPoll(query string) func() groupBatch {
	c, path := m.next(query + "&wait_timeout_ms=30000")
	answer := inBackground(m.t, c, http.MethodGet, path, "")
	return func() groupBatch { return m.batchOf(testenv.Receive(m.t, "a long-poll", answer)) }
}

func (m *groupMember) commit(cursor string) testenv.Response {
	return m.do(http.MethodPost, "/groups/g/commit", fmt.Sprintf(`{"consumer_id":%q,"cursor":%q}`, m.id, cursor))
}

func (m *groupMember) leave() testenv.Response {
	return m.do(http.MethodPost, "/groups/g/leave", fmt.Sprintf(`{"consumer_id":%q}`, m.id))
}

func requireGroupRefusal(t *testing.T, resp testenv.Response, status int, mention string) {
	t.Helper()
	require.Contains(t, resp.Require(t, status).Body, mention)
}

func seqsBetween(from, to int) []int {
	seqs := []int{}
	for seq := from; seq < to; seq++ {
		seqs = append(seqs, seq)
	}
	return seqs
}
