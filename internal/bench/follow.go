package bench

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

// audience is a run's followers, who are spread evenly over its streams.
type audience struct {
	*Run
	delays   histogram
	received []atomic.Int64
	group    *errgroup.Group
	running  context.Context
	cancel   context.CancelFunc
}

// follow returns once every follower is connected.
func (r *Run) follow(ctx context.Context) (*audience, error) {
	r.enter("connecting followers")
	a := &audience{Run: r, received: make([]atomic.Int64, r.Followers)}
	ctx, a.cancel = context.WithCancel(ctx)
	a.group, a.running = errgroup.WithContext(ctx)
	// A few at a time, or they would overflow the server's queue of connections.
	connecting := make(chan struct{}, concurrentStreams)
	for i := range r.Followers + cap(connecting) {
		select {
		case connecting <- struct{}{}:
		case <-a.running.Done():
			return nil, errors.Join(ctx.Err(), a.stop())
		}
		if i < r.Followers {
			a.group.Go(func() error {
				return a.listen(i, sync.OnceFunc(func() {
					r.count.Add(1)
					<-connecting
				}))
			})
		}
	}
	return a, nil
}

// listen reconnects, as any client must, when the server ends a response.
func (a *audience) listen(i int, connected func()) error {
	c, name := a.connect(a.running, a.ReadURL), a.streamName(i%a.Streams)
	defer c.close()
	var position, pending []byte
	for {
		err := a.api.tail(c, name, string(position), func(resp *http.Response) error {
			connected()
			lines := bufio.NewScanner(resp.Body)
			for lines.Buffer(nil, 16*MaxRecordSize); lines.Scan(); {
				if at, ok := a.api.position(lines.Bytes()); ok {
					pending = append(pending[:0], at...)
				} else if len(lines.Bytes()) == 0 {
					position = append(position[:0], pending...)
				}
				for l := range labels(lines.Bytes()) {
					if a.received[i].Add(1); l.sent >= a.audienceFrom.Load() {
						a.delays.add(time.Since(time.UnixMicro(l.sent)))
					}
				}
			}
			return lines.Err()
		})
		if a.running.Err() != nil {
			return nil
		} else if err != nil && !errors.Is(err, io.ErrUnexpectedEOF) {
			return fmt.Errorf("follow %s: %w", name, err)
		}
	}
}

// finish waits until each follower has as many records as its stream acknowledged.
func (a *audience) finish(ctx context.Context) (Spread, error) {
	a.enter("waiting for followers")
	expected, giveUp := a.expected(), time.Now().Add(patience)
	for i := range a.received {
		for int(a.received[i].Load()) < expected[i%a.Streams] {
			if sleep(a.running, time.Millisecond) != nil {
				return Spread{}, errors.Join(ctx.Err(), a.stop())
			} else if time.Now().After(giveUp) {
				return Spread{}, fmt.Errorf("a follower of %s has %d of its %d records", a.streamName(i%a.Streams), a.received[i].Load(), expected[i%a.Streams])
			}
		}
	}
	return a.delays.spread(), a.stop()
}

func (a *audience) stop() error {
	a.cancel()
	return a.group.Wait()
}
