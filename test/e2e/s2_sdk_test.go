package e2e

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

func TestS2TypeScriptSDK(t *testing.T) {
	t.Parallel()
	f := testenv.StartCluster(t, 4).Frontends
	victims := f[2:]
	results := testenv.RunVitest(t, "s2.test.js", "ADMIN_KEY="+testenv.AdminKey,
		fmt.Sprintf("FRONTENDS=[%q,%q]", f[0].Addr, f[1].Addr),
		fmt.Sprintf(`VICTIMS={"fetch":{"addr":%q,"pid":%d},"s2s":{"addr":%q,"pid":%d}}`, victims[0].Addr, victims[0].PID(), victims[1].Addr, victims[1].PID()))

	outcomes := map[string]int{}
	for _, result := range results {
		outcomes[result.Status]++
	}
	require.Equal(t, map[string]int{"passed": 16}, outcomes)
	for _, victim := range victims {
		testenv.Receive(t, "a frontend to have been killed", victim.Exited())
	}
}
