package e2e

import (
	"testing"

	"github.com/millrace-streams/millrace/test/testenv"
)

func TestPythonExamples(t *testing.T) {
	t.Parallel()
	testenv.OnBothDeployments(t, func(t *testing.T, d testenv.Deployment) {
		testenv.RunPythonTests(t, "URLS="+d.Server(0).URL+" "+d.Server(1).URL, "ADMIN_KEY="+testenv.AdminKey)
	})
}
