package upkeep

import (
	"cmp"
	"flag"
	"os"
	"testing"

	"github.com/millrace-streams/millrace/test/testenv"
)

// The seed is fixed so that a run can be repeated. RAPID_SEED=0 takes a random one.
func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", cmp.Or(os.Getenv("RAPID_SEED"), "1"))
	testenv.Main(m)
}
