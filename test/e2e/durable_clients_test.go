package e2e

import (
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

func TestLibrariesOnDurableStreams(t *testing.T) {
	t.Parallel()
	cluster := testenv.StartCluster(t, 2, "--anonymous")
	outcomes := map[string]int{}
	for _, result := range testenv.RunVitest(t, "durable_clients.test.js", "SERVER_URL="+testenv.Alternate(t, cluster.Frontends...).URL) {
		outcomes[result.Status]++
	}
	require.Equal(t, map[string]int{"passed": 7}, outcomes)
}

func TestTheReleasedCommandLineStillWorks(t *testing.T) {
	t.Parallel()
	cluster := testenv.StartCluster(t, 2, "--sse-max-age", "1s")
	c := cliOf(t, cluster.Frontends...)
	c.program = testenv.Released(t)
	lines := numberedLines(0, 10)
	c.piped(lines).run(0, "append", "orders")
	require.Equal(t, lines, c.run(0, "read", "orders").out)
	require.Equal(t, numberedLines(3, 5), c.run(0, "read", "orders", "--from", "3", "--limit", "2").out)
	require.Equal(t, numberedLines(8, 10), c.run(0, "read", "orders", "--from", "8", "--limit", "50").out)
	require.Equal(t, "{\"n\":9}\n", c.run(0, "query", "FROM 'stream:orders' FILTER _.n > 8").out)

	tail := c.start("tail", "orders")
	c.piped(numberedLines(10, 12)).run(0, "append", "orders")
	testenv.WaitFor(t, "tail to print the new records", func() bool { return strings.HasSuffix(tail.Output(), numberedLines(10, 12)) })
	cluster.Frontends[0].Do(t, http.MethodPost, stream("orders").path(), "", "Stream-Closed", "true").Require(t, http.StatusNoContent)
	require.Zero(t, tail.Wait())

	// It learns the size of a window from the refusal of a larger batch, sends that many, and waits for the next window.
	key := limitedKey(t, cluster.Frontends, `{"publish":{"events_per_minute":4}}`)
	limited := createStream(t, cluster.Frontends[0].Client, "limited")
	importing := c.withKey(key.Key).start("append", string(limited), inputFile(t, numberedLines(0, 50)))
	testenv.WaitFor(t, "the import to wait", func() bool { return strings.Contains(importing.Output(), "rate limit reached") })
}
