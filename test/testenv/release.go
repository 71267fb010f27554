package testenv

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
)

// releasedCommit is the release of format version 1.
const releasedCommit = "d467afa77bea61b782576d77790b560fd22de0a6"

// Released returns the path of the server as it was released with format version 1, for a Program.
// It is built from the checkout's history, once, and kept with the tools.
func Released(t testing.TB) string {
	t.Helper()
	program, err := buildRelease()
	require.NoError(t, err)
	return program
}

var buildRelease = sync.OnceValues(func() (string, error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	dir := filepath.Join(cache, "millrace", "releases", releasedCommit)
	if err := os.MkdirAll(dir, 0o750); err != nil {
		return "", err
	}
	// Test packages run side by side, and one build is enough.
	lock, err := os.Open(dir)
	if err != nil {
		return "", err
	}
	defer lock.Close()
	if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX); err != nil {
		return "", err
	}
	program := filepath.Join(dir, "millrace")
	if _, err := os.Stat(program); !errors.Is(err, os.ErrNotExist) {
		return program, err
	}
	return program, compileRelease(program)
})

func compileRelease(program string) error {
	root, err := moduleRoot()
	if err != nil {
		return err
	}
	source, err := os.MkdirTemp("", "millrace-release-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(source)
	archive, partial := filepath.Join(source, "source.tar"), program+".partial"
	if err := runIn(root, "git", "archive", "--output", archive, releasedCommit); err != nil {
		return fmt.Errorf("the checkout's history must have commit %.7s (in a shallow clone, run `git fetch --unshallow`): %w", releasedCommit, err)
	}
	if err := runIn(source, "tar", "-xf", archive); err != nil {
		return err
	}
	if err := runIn(source, "go", "build", "-buildvcs=false", "-o", partial, serverPackage); err != nil {
		return err
	}
	return os.Rename(partial, program)
}

func runIn(dir, program string, args ...string) error {
	cmd := exec.Command(program, args...)
	cmd.Dir = dir
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", cmd, err, out)
	}
	return nil
}
