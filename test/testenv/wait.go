package testenv

import (
	"testing"
	"time"
)

// Patience bounds every wait. It is long enough that only a hang reaches it, even on a busy machine.
const Patience = 60 * time.Second

// WaitFor polls until done reports true, and fails the test if that takes longer than Patience.
// It calls done on the test's goroutine, so done may fail the test too.
func WaitFor(t testing.TB, what string, done func() bool) {
	t.Helper()
	if !poll(done) {
		t.Fatalf("gave up waiting for %s", what)
	}
}

// Receive returns the channel's next value, and fails the test if that takes longer than Patience.
func Receive[T any](t testing.TB, what string, c <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-c:
	case <-time.After(Patience):
		t.Fatalf("gave up waiting for %s", what)
	}
	return value
}

func poll(done func() bool) bool {
	deadline := time.Now().Add(Patience)
	for pause := time.Millisecond; !done(); pause = min(2*pause, 50*time.Millisecond) {
		if time.Now().After(deadline) {
			return false
		}
		time.Sleep(pause)
	}
	return true
}
