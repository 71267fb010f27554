package e2e

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

// This test is not parallel: the suite has one-second TTLs and half-second deadlines of its
// own, which the load of the other tests would break.
func TestDurableStreamsConformance(t *testing.T) {
	const longPoll = 500 * time.Millisecond
	flags := []string{"--anonymous", "--long-poll-timeout", longPoll.String()}
	conform := func(t *testing.T, d testenv.Deployment) {
		url := d.Server(0).URL
		if len(d) > 1 {
			url = testenv.Alternate(t, d...).URL
		}
		results := testenv.RunVitest(t, "conformance.test.js",
			"SERVER_URL="+url, fmt.Sprint("LONG_POLL_TIMEOUT_MS=", longPoll.Milliseconds()))

		outcomes := map[string]int{}
		for _, result := range results {
			if !strings.HasPrefix(result.FullName, "Reserved subscription APIs") { // optional, and switched off
				outcomes[result.Status]++
			}
		}
		require.Equal(t, map[string]int{"passed": 332}, outcomes)
	}
	testenv.OnBothDeployments(t, conform, flags...)
	t.Run("express", func(t *testing.T) {
		t.Parallel()
		conform(t, testenv.StartCluster(t, 2, append(flags, "--default-storage-class", "express", "--upkeep-interval", "2s")...).Frontends)
	})
}
