// Package clients runs other people's client libraries, unmodified, against two frontends.
// `make test-clients` runs it, and `make test` does not.
package clients

import (
	"testing"

	"github.com/millrace-streams/millrace/test/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }
