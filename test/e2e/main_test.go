// Package e2e tests the millrace binary from outside, as its users see it.
// It is one package so that all its tests share one build and one MinIO.
package e2e

import (
	"testing"

	"github.com/millrace-streams/millrace/test/testenv"
)

// commitMarker is in every commit that a frontend sends to Redis, and in nothing else.
const commitMarker = ":writer:"

func TestMain(m *testing.M) { testenv.Main(m) }
