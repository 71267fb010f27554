package state

import "sync"

// queues hands each namespace's waiting items to run, in order and one batch at a time.
// No timer gathers a batch: it is whatever arrived during the last one.
type queues[T any] struct {
	limit int
	// run returns the items that must lead the next batch.
	run func(namespace string, batch []T) (again []T)

	mu      sync.Mutex
	waiting map[string][]T // has a namespace exactly while its goroutine runs
}

func newQueues[T any](limit int, run func(string, []T) []T) *queues[T] {
	return &queues[T]{limit: limit, run: run, waiting: map[string][]T{}}
}

func (q *queues[T]) add(namespace string, items ...T) {
	q.mu.Lock()
	defer q.mu.Unlock()
	waiting, running := q.waiting[namespace]
	q.waiting[namespace] = append(waiting, items...)
	if !running {
		go q.drain(namespace)
	}
}

func (q *queues[T]) drain(namespace string) {
	for batch := q.fill(namespace, nil); len(batch) > 0; {
		batch = q.fill(namespace, q.run(namespace, batch))
	}
}

func (q *queues[T]) fill(namespace string, batch []T) []T {
	q.mu.Lock()
	defer q.mu.Unlock()
	waiting := q.waiting[namespace]
	n := min(len(waiting), q.limit-len(batch))
	if batch = append(batch, waiting[:n]...); len(batch) == 0 {
		delete(q.waiting, namespace)
		return nil
	}
	clear(waiting[:n])
	q.waiting[namespace] = waiting[n:]
	return batch
}
