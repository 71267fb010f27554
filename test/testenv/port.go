package testenv

import (
	"fmt"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
)

// ReserveAddr returns a loopback address that belongs to this test until it ends.
// Connections to it are refused until the test starts something that listens there.
func ReserveAddr(t testing.TB) string {
	t.Helper()
	addr, release, err := reserveAddr()
	require.NoError(t, err, "reserving a port")
	t.Cleanup(release)
	return addr
}

// reserveAddr binds a socket and never listens on it. Linux then hands the port to nobody
// else, yet lets a server that sets SO_REUSEADDR listen on it. So a parallel test cannot
// take the port before the server starts, or between a kill and a restart.
func reserveAddr() (addr string, release func(), err error) {
	fd, err := syscall.Socket(syscall.AF_INET, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0)
	if err != nil {
		return "", nil, err
	}
	release = func() { syscall.Close(fd) }
	port, err := bindLoopback(fd)
	if err != nil {
		release()
		return "", nil, err
	}
	return fmt.Sprintf("127.0.0.1:%d", port), release, nil
}

func bindLoopback(fd int) (port int, err error) {
	if err := syscall.SetsockoptInt(fd, syscall.SOL_SOCKET, syscall.SO_REUSEADDR, 1); err != nil {
		return 0, err
	}
	if err := syscall.Bind(fd, &syscall.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}}); err != nil {
		return 0, err
	}
	bound, err := syscall.Getsockname(fd)
	if err != nil {
		return 0, err
	}
	return bound.(*syscall.SockaddrInet4).Port, nil
}
