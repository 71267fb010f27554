package e2e

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

func TestQueryableIsASettingOfJSONStreams(t *testing.T) {
	t.Parallel()
	testenv.OnBothDeployments(t, func(t *testing.T, d testenv.Deployment) {
		a, b := d.Server(0), d.Server(1)
		a.Do(t, http.MethodPost, "/v2/streams", `{"name":"on"}`).Require(t, http.StatusCreated)
		a.Do(t, http.MethodPost, "/v2/streams", `{"name":"off","queryable":false}`).Require(t, http.StatusCreated)
		for name, contentType := range map[string]string{"json": "application/json", "switched": "application/json", "text": "text/plain"} {
			a.Do(t, http.MethodPut, "/v1/stream/"+name, "", "Content-Type", contentType).Require(t, http.StatusCreated)
		}
		a.Do(t, http.MethodPost, "/v1/events", `{"event_type":"t","occurred_at":"2025-01-01T00:00:00Z","idempotency_key":"k","data":{}}`,
			"Content-Type", "application/json").Require(t, http.StatusAccepted)
		a.Do(t, http.MethodPatch, "/v2/streams/switched", `{"queryable":true}`).Require(t, http.StatusOK)
		refusal := a.Do(t, http.MethodPatch, "/v2/streams/text", `{"queryable":true}`).Require(t, http.StatusBadRequest)
		require.Contains(t, refusal.Body, "only for JSON streams")

		for name, want := range map[string]string{"on": "true", "intake": "true", "switched": "true", "off": "false", "json": "false", "text": "false"} {
			require.Contains(t, b.Do(t, http.MethodGet, "/v2/streams/"+name, "").Require(t, http.StatusOK).Body, `"queryable":`+want, name)
		}
	})
}
