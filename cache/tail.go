package cache

import (
	"sync"
	"time"
)

// Refresh finds out where a log stands now. It may ask to be called again after a while,
// even if nothing is committed.
type Refresh[V any] func(previous V) (current V, again time.Duration)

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
}

// Latest returns the last refresh's result, which is zero before the first,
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
	if !t.running {
		t.running = true
		go t.run()
	}
}

func (t *Tail[V]) run() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for t.stale && !t.closed {
		t.stale = false
		previous := t.value
		t.mu.Unlock()
		current, again := t.refresh(previous)
		t.mu.Lock()

		close(t.changed)
		t.value, t.changed = current, make(chan struct{})
		t.stopTimer()
		if again > 0 && !t.closed {
			t.timer = time.AfterFunc(again, t.poke)
		}
	}
	t.running = false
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
