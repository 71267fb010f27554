package testenv

import (
	"net/http"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

const (
	minioAccessKey = "millrace-test"
	minioSecretKey = "millrace-test-secret"
	minioRegion    = "us-east-1"
)

// MinIO is an S3 server that belongs to one test, which may kill or pause it.
// It is slow to start: prefer NewBucket, with a Proxy for faults.
type MinIO struct {
	*Process
	Addr string
}

// StartMinIO starts a private MinIO.
func StartMinIO(t testing.TB) *MinIO {
	t.Helper()
	addr := ReserveAddr(t)
	command, err := minioCommand(addr, t.TempDir())
	require.NoError(t, err)
	return &MinIO{Process: Start(t, command), Addr: addr}
}

// NewBucket creates an empty bucket on this MinIO.
func (m *MinIO) NewBucket(t testing.TB) Bucket {
	t.Helper()
	return createBucket(t, m.Addr)
}

// NewBucket creates an empty bucket on a MinIO that the package's tests share.
func NewBucket(t testing.TB) Bucket {
	t.Helper()
	requireMain(t)
	addr, err := startSharedMinIO()
	require.NoError(t, err)
	t.Cleanup(func() {
		if t.Failed() && sharedMinIO.hasExited() {
			t.Logf("the shared MinIO has exited\n%s", sharedMinIO.output.tail())
		}
	})
	return createBucket(t, addr)
}

var sharedMinIO *run

var startSharedMinIO = sync.OnceValues(func() (string, error) {
	addr, _, err := reserveAddr() // held until the test binary exits
	if err != nil {
		return "", err
	}
	command, err := minioCommand(addr, filepath.Join(sharedDir, "minio"))
	if err != nil {
		return "", err
	}
	sharedMinIO, err = launch(command)
	return addr, err
})

func stopSharedMinIO() {
	if sharedMinIO != nil {
		sharedMinIO.kill()
	}
}

func minioCommand(addr, dir string) (Command, error) {
	program, err := findTool("minio")
	return Command{
		Path: program,
		Args: []string{
			"server", filepath.Join(dir, "data"), "--address", addr, "--quiet",
			"--certs-dir", filepath.Join(dir, "certs"),
		},
		Env: []string{
			"HOME=" + dir,
			"MINIO_ROOT_USER=" + minioAccessKey,
			"MINIO_ROOT_PASSWORD=" + minioSecretKey,
			"MINIO_BROWSER=off",
			"MINIO_CI_CD=on", // accepts a directory on the root disk, and reserves less memory
		},
		Ready: func(string) bool { return minioIsReady(addr) },
	}, err
}

// minioIsReady asks the cluster probe, because the others answer 200 before storage is up.
func minioIsReady(addr string) bool {
	client := http.Client{Timeout: time.Second}
	resp, err := client.Get("http://" + addr + "/minio/health/cluster")
	if err != nil {
		return false
	}
	resp.Body.Close()
	return resp.StatusCode == http.StatusOK
}
