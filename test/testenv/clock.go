package testenv

import (
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
	"unsafe"

	"github.com/stretchr/testify/require"
)

// Go reads the clock without libc, so libfaketime cannot mislead it. The server is instead built with
// a copy of time/time.go that adds an offset to the wall reading. The offset is in a file that the
// test and the server both map, so one build serves every offset, and a change takes effect at once.

const (
	clockVariable = "WRONG_CLOCK_FILE"
	offsetSize    = 8

	shiftImports = `
import (
	"sync/atomic"
	"syscall"
	"unsafe"
)
`
	shiftCode = `
var wallOffset = func() *atomic.Int64 {
	name, _ := syscall.Getenv("` + clockVariable + `")
	fd, err := syscall.Open(name, syscall.O_RDONLY, 0)
	if err != nil {
		panic("opening ` + clockVariable + `: " + err.Error())
	}
	defer syscall.Close(fd)
	shared, err := syscall.Mmap(fd, 0, 8, syscall.PROT_READ, syscall.MAP_SHARED)
	if err != nil {
		panic("mapping ` + clockVariable + `: " + err.Error())
	}
	return (*atomic.Int64)(unsafe.Pointer(&shared[0]))
}()

func shiftedNow() (int64, int32, int64) {
	sec, nsec, mono := runtimeNow()
	wall := sec*1e9 + int64(nsec) + wallOffset.Load()
	return wall / 1e9, int32(wall % 1e9), mono
}
`
)

// WrongClock is a Program whose wall clock is off. Its monotonic clock, and so its timers, are right.
// All servers that are started from one WrongClock share its offset.
type WrongClock struct {
	Program
	offset *atomic.Int64
}

// NewWrongClock returns a server that is ahead by the offset, or behind if that is negative.
// It is built with the given Go overlay files too.
func NewWrongClock(t testing.TB, offset time.Duration, overlays ...string) *WrongClock {
	t.Helper()
	file, err := os.Create(filepath.Join(t.TempDir(), "offset"))
	require.NoError(t, err)
	defer file.Close()
	require.NoError(t, file.Truncate(offsetSize))
	shared, err := syscall.Mmap(int(file.Fd()), 0, offsetSize, syscall.PROT_READ|syscall.PROT_WRITE, syscall.MAP_SHARED)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, syscall.Munmap(shared)) })

	changes := serverOverlay(t, overlays...)
	shiftWallClock(t, changes)
	c := &WrongClock{
		Program: Program{Path: build(t, serverPackage, changes), Env: []string{clockVariable + "=" + file.Name()}},
		offset:  (*atomic.Int64)(unsafe.Pointer(&shared[0])),
	}
	c.Set(offset)
	return c
}

// Set steps the clock, in servers that are running too. An offset of 0 puts it right.
func (c *WrongClock) Set(offset time.Duration) { c.offset.Store(int64(offset)) }

func shiftWallClock(t testing.TB, changes overlay) {
	t.Helper()
	root, err := goEnv("GOROOT")
	require.NoError(t, err)
	name := filepath.Join(root, "src", "time", "time.go")
	original, err := os.ReadFile(name)
	require.NoError(t, err)
	source := string(original)
	for old, replacement := range map[string]string{
		"\npackage time\n": "\npackage time\n" + shiftImports,
		"func Now() Time {\n\tsec, nsec, mono := runtimeNow()": "func Now() Time {\n\tsec, nsec, mono := shiftedNow()",
	} {
		require.Equal(t, 1, strings.Count(source, old), "occurrences of %q in %s", old, name)
		source = strings.Replace(source, old, replacement, 1)
	}
	changes[name] = source + shiftCode
}
