package testenv

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestReleasedWritesFormatVersion1(t *testing.T) {
	cluster := StartCluster(t, 0)
	cluster.Program = Program{Path: Released(t)}
	cluster.AddFrontend().Do(t, http.MethodPut, "/v1/stream/orders", "").Require(t, http.StatusCreated)
	require.Equal(t, "1", cluster.Redis.Client().Get(t.Context(), "millrace:version").Val())
}
