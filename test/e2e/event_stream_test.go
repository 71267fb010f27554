package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

// eventStream is a stream's name or id, as it is written in a URL. Its methods speak Event Streams.
type eventStream string

const plainEvent = `{"type":"a.b","data":{}}`

type shownEvent struct {
	ID         string `json:"event_id"`
	Seq        int    `json:"sequence_number"`
	Partition  int    `json:"partition_id"`
	Key        *string
	Type       string
	Data       json.RawMessage
	Headers    map[string]string
	ClientTime *string `json:"timestamp_client"`
	ServerTime string  `json:"timestamp_server"`
}

type shownPage struct {
	Events     []shownEvent
	Pagination struct {
		Next    string `json:"next_cursor"`
		HasMore bool   `json:"has_more"`
		Count   int
	}
}

func (p shownPage) seqs() []int {
	seqs := []int{}
	for _, e := range p.Events {
		seqs = append(seqs, e.Seq)
	}
	return seqs
}

func bodyAs[T any](t *testing.T, resp testenv.Response, status int) (value T) {
	t.Helper()
	require.Equal(t, "application/json", resp.Require(t, status).Header.Get("Content-Type"))
	require.NoError(t, json.Unmarshal([]byte(resp.Body), &value))
	return value
}

// newEventStream is named after the running subtest. Each setting is a member of the request.
func newEventStream(t *testing.T, c testenv.Client, settings ...string) eventStream {
	t.Helper()
	name := t.Name()[strings.LastIndex(t.Name(), "/")+1:]
	body := "{" + strings.Join(append(settings, fmt.Sprintf(`"name":%q`, name)), ",") + "}"
	c.Do(t, http.MethodPost, "/v2/streams", body, asJSON...).Require(t, http.StatusCreated)
	return eventStream(name)
}

func eventBatch(events ...string) string { return `{"events":[` + strings.Join(events, ",") + `]}` }

func (s eventStream) path() string   { return "/v2/streams/" + string(s) }
func (s eventStream) events() string { return s.path() + "/events" }

func (s eventStream) post(t *testing.T, c testenv.Client, body string, headers ...string) testenv.Response {
	t.Helper()
	return c.Do(t, http.MethodPost, s.events(), body, append(asJSON, headers...)...)
}

func (s eventStream) publish(t *testing.T, c testenv.Client, events ...string) []shownEvent {
	t.Helper()
	return bodyAs[shownPage](t, s.post(t, c, eventBatch(events...)), http.StatusAccepted).Events
}

func (s eventStream) get(t *testing.T, c testenv.Client, query string) testenv.Response {
	t.Helper()
	return c.Do(t, http.MethodGet, s.events()+"?"+query, "")
}

func (s eventStream) consume(t *testing.T, c testenv.Client, query string) shownPage {
	t.Helper()
	page := bodyAs[shownPage](t, s.get(t, c, query), http.StatusOK)
	require.Len(t, page.Events, page.Pagination.Count)
	return page
}

// requireStructured checks the whole shape of an error under /v2, and returns the fields that it names.
func requireStructured(t *testing.T, resp testenv.Response, status int, code string) (fields []string) {
	t.Helper()
	e := bodyAs[struct {
		Error struct {
			Code, Message string
			Details       []struct{ Field, Issue, Suggestion string }
			RequestID     string `json:"request_id"`
			URL           string `json:"documentation_url"`
		}
	}](t, resp, status).Error
	require.Equal(t, code, e.Code)
	require.NotEmpty(t, e.Message)
	require.Regexp(t, `^req_\w+$`, e.RequestID)
	require.Regexp(t, `^http://127\.0\.0\.1:\d+/docs/errors#`+code+`$`, e.URL)
	for _, d := range e.Details {
		require.True(t, d.Issue != "" && d.Suggestion != "", "%+v", d)
		fields = append(fields, d.Field)
	}
	return fields
}

func requireBadFields(t *testing.T, resp testenv.Response, fields ...string) {
	t.Helper()
	require.Equal(t, fields, requireStructured(t, resp, http.StatusBadRequest, "VALIDATION_FAILED"), "%s", resp)
}

// twoClients runs cases, which reach a cluster through both its frontends, on each kind of deployment.
type twoClients map[string]func(t *testing.T, a, b testenv.Client)

func (cases twoClients) run(t *testing.T) {
	t.Parallel()
	testenv.OnBothDeployments(t, func(t *testing.T, d testenv.Deployment) {
		for name, test := range cases {
			t.Run(name, func(t *testing.T) { test(t, d.Server(0).Client, d.Server(1).Client) })
		}
	})
}
