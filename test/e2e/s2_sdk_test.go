package e2e

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

func TestS2TypeScriptSDK(t *testing.T) {
	t.Parallel()
	b := testenv.StartBalanced(t, 2, append([]string{"--sse-max-age", "100ms"}, noDrain...)...)
	victims := []*testenv.Server{b.AddOutsider(), b.AddOutsider()}
	results := testenv.RunVitest(t, "s2.test.js", "ADMIN_KEY="+b.Key, "BALANCER="+b.Addr,
		fmt.Sprintf(`VICTIMS={"fetch":{"addr":%q,"pid":%d},"s2s":{"addr":%q,"pid":%d}}`, victims[0].Addr, victims[0].PID(), victims[1].Addr, victims[1].PID()))

	outcomes := map[string]int{}
	for _, result := range results {
		outcomes[result.Status]++
	}
	require.Equal(t, map[string]int{"passed": 20}, outcomes)
	requireAllServed(t, b)
	for _, victim := range victims {
		testenv.Receive(t, "a frontend to have been killed", victim.Exited())
	}
}
