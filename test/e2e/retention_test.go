package e2e

import (
	"encoding/base64"
	"encoding/binary"
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

func TestRetentionFreesRecordsAndEachAPIAnswersBelowTheStart(t *testing.T) {
	t.Parallel()
	// Each removes a stream's first three events, and leaves the rest.
	ways := map[string]func(t *testing.T, s groupStream, c testenv.Client, name string){
		"age": func(t *testing.T, s groupStream, c testenv.Client, name string) {
			s.do(http.MethodPatch, "", `{"retention_seconds":1}`).Require(t, http.StatusOK)
			awaitStart(t, c, name, 3)
			s.do(http.MethodPatch, "", `{"retention_seconds":null}`).Require(t, http.StatusOK)
			s.publish(1, 1)
		},
		"size": func(t *testing.T, s groupStream, c testenv.Client, name string) {
			s.do(http.MethodPatch, "", `{"retention_bytes":1}`).Require(t, http.StatusOK)
			s.publish(1, 1)
			awaitStart(t, c, name, 3)
		},
		"trim": func(t *testing.T, s groupStream, c testenv.Client, name string) {
			s.publish(1, 1)
			to := base64.StdEncoding.EncodeToString(binary.BigEndian.AppendUint64(nil, 3))
			c.Do(t, http.MethodPost, appendTarget(name).path(), `{"records":[{"headers":[["","dHJpbQ=="]],"body":"`+to+`"}]}`,
				append(asJSON, "S2-Format", "base64")...).Require(t, http.StatusOK)
		},
	}
	for name, remove := range ways {
		t.Run(name, func(t *testing.T) {
			onBothSites(t, func(t *testing.T, site site) {
				a, b := site.Server(0).Client, site.Server(1).Client
				events := newEventStream(t, a)
				name, s := string(events), groupStream{t, site.Deployment, events.path()}
				id := events.publish(t, a, plainEvent, plainEvent, plainEvent)[0].ID
				first, cursor := awaitSegments(t, site.store), events.consume(t, a, "limit=1").Pagination.Next
				member := s.member("m", 0)
				batch := member.poll("&limit=1")
				remove(t, s, a, name)
				awaitSwept(t, site.store, first)

				b.Do(t, http.MethodGet, stream(name).from(0), "").Require(t, http.StatusGone)
				require.Len(t, splitRecords(t, b.Do(t, http.MethodGet, stream(name).path()+"?offset=-1", "").Require(t, http.StatusOK).Body), 1)
				requireIntakeError(t, b.Do(t, http.MethodGet, "/v1/events/"+id, ""), http.StatusNotFound, "not_found")
				require.Regexp(t, `^\{"records":\[\{"seq_num":3,`, b.Do(t, http.MethodGet, appendTarget(name).path()+"?seq_num=0", "").Require(t, http.StatusOK).Body)
				require.Equal(t, []int{3}, events.consume(t, b, "").seqs())
				for _, resp := range []testenv.Response{events.get(t, b, "cursor="+cursor), member.send(batch.ack())} {
					require.Equal(t, []int{3}, bodyAs[shownPage](t, resp, http.StatusOK).seqs())
					require.Contains(t, resp.Body, `"missed":2`)
				}
				app := appOf(t, b)
				lines := app.query(t, "FROM allEvents")
				require.Equal(t, 3, lines[len(lines)-2].Offset)
				lines = app.query(t, "FROM allEvents", bound("lower", lines[len(lines)-2].Stream, 0))
				require.Equal(t, "diagnostic {} offsets", outline(lines))
				require.Contains(t, lines[0].Message, "no longer retains the events before offset 3")
			}, fastUpkeep...)
		})
	}
}

func awaitStart(t *testing.T, c testenv.Client, name string, start float64) {
	t.Helper()
	testenv.WaitFor(t, "retention", func() bool {
		return bodyAs[map[string]any](t, c.Do(t, http.MethodGet, eventStream(name).path(), ""), http.StatusOK)["first_sequence"] == start
	})
}
