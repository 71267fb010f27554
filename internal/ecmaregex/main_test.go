package ecmaregex

import (
	"testing"

	"github.com/millrace-streams/millrace/test/seed"
)

func TestMain(m *testing.M) { seed.Run(m) }
