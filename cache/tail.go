package cache

import (
	"sync"
	"time"
)

const (
	// retryIn is the pause after a refresh that has failed.
	retryIn = 500 * time.Millisecond
	// maxWaiting bounds the updates of one tail that have been read and may not be shown yet.
	maxWaiting = 128
)

// Refresh finds out where a log stands now. It is given the value that followers have.
type Refresh[V any] func(shown V) (Update[V], error)

// Update is the result of a Refresh.
type Update[V any] struct {
	Value V
	// Wait, if set, returns once Value may be shown. Later refreshes go on meanwhile, so that each
	// commit is shown as soon as it is durable, and not when a later one is.
	Wait func() error
	// Again, if set, asks for another refresh after that long, even if nothing is committed.
	Again time.Duration
}

// Tail is the latest known state of one log. Its followers share one wait and one refresh.
// It keeps no queue: a follower who was busy just finds a later state.
type Tail[V any] struct {
	refresh   Refresh[V]
	followers int // guarded by the Tails that holds it

	mu      sync.Mutex
	value   V
	changed chan struct{}
	stale   bool
	running bool
	closed  bool
	timer   *time.Timer
	// Updates are numbered. shown is that of value, and waiting counts those in their Wait.
	read, shown, waiting int
}

// Latest returns the last update's value, which is zero before the first,
// and a channel that is closed after the next.
func (t *Tail[V]) Latest() (V, <-chan struct{}) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.value, t.changed
}

// poke makes sure that a refresh starts after now.
func (t *Tail[V]) poke() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.stale = true
	t.start()
}

func (t *Tail[V]) start() {
	if t.stale && !t.running {
		t.running = true
		go t.run()
	}
}

func (t *Tail[V]) run() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for t.stale && !t.closed && t.waiting < maxWaiting {
		t.stale, t.read = false, t.read+1
		previous, number := t.value, t.read
		t.mu.Unlock()
		update, err := t.refresh(previous)
		t.mu.Lock()

		if err == nil && update.Wait != nil {
			t.waiting++
			go t.await(number, update)
		} else {
			t.show(number, update, err)
		}
	}
	t.running = false
}

func (t *Tail[V]) await(number int, update Update[V]) {
	err := update.Wait()
	t.mu.Lock()
	defer t.mu.Unlock()
	t.waiting--
	t.show(number, update, err)
	t.start()
}

func (t *Tail[V]) show(number int, update Update[V], err error) {
	if number < t.shown {
		return
	}
	if err != nil {
		update.Again = retryIn
	} else {
		close(t.changed)
		t.value, t.changed, t.shown = update.Value, make(chan struct{}), number
	}
	// What comes next is up to the latest update.
	if number == t.read {
		if t.stopTimer(); update.Again > 0 && !t.closed {
			t.timer = time.AfterFunc(update.Again, t.poke)
		}
	}
}

func (t *Tail[V]) stopTimer() {
	if t.timer != nil {
		t.timer.Stop()
		t.timer = nil
	}
}

func (t *Tail[V]) close() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.closed = true
	t.stopTimer()
}
