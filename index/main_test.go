package index

import (
	"flag"
	"testing"

	"github.com/millrace-streams/millrace/test/testenv"
)

func TestMain(m *testing.M) {
	// Runs repeat unless -rapid.seed or RAPID_SEED gives another seed.
	if seed := flag.Lookup("rapid.seed").Value; seed.String() == "0" {
		_ = seed.Set("1") // a number always parses
	}
	testenv.Main(m)
}
