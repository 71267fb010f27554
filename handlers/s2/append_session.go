package s2

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"sync"

	"golang.org/x/sync/semaphore"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/stream"
)

// A session stops reading while this much is in flight.
const (
	maxSessionBytes   = 16 << 20
	maxSessionBatches = 1024
	// batchInFlightCost is the log's bookkeeping for one append.
	batchInFlightCost = 1 << 10
)

// appendSession is three goroutines in a row: accept reads batches and sends them to the log, settle
// waits for each and frees its memory, and answer writes the acks. The last two are apart so that
// a client who does not read its acks holds none of the frontend's budget.
type appendSession struct {
	call    *handlers.Call
	log     *stream.Log
	batches *stream.Session
	// key is the request's idempotency key, and sent counts its batches.
	key  string
	sent int
	// logCtx does not end, since an accepted batch is seen through whatever stops the reading.
	logCtx context.Context
	// reading ends with the first failure, the key's validity, or the frontend.
	reading     context.Context
	stopReading context.CancelFunc

	// window counts bytes until their batch is settled. unanswered counts batches until their ack
	// is written, so neither channel is ever full.
	window, unanswered *semaphore.Weighted
	inFlight           chan batchInFlight
	acks               chan *appendAck
	// refused is why accept ended, and failed is the first batch's that did not land.
	// Each is set before its goroutine closes its channel.
	refused, failed error
}

type batchInFlight struct {
	message *handlers.Message
	input   *appendInput
	weight  int64 // in the window
}

func (s *server) appendSession(c *handlers.Call) error {
	a := &appendSession{
		call: c, log: s.log, logCtx: context.WithoutCancel(c.Context()),
		window: semaphore.NewWeighted(maxSessionBytes), unanswered: semaphore.NewWeighted(maxSessionBatches),
		inFlight: make(chan batchInFlight, maxSessionBatches), acks: make(chan *appendAck, maxSessionBatches),
	}
	a.reading, a.stopReading = context.WithCancel(c.Live())
	defer a.stopReading()
	// Before any refusal, which HTTP/1.1 would otherwise hold back until the request had ended.
	request, err := c.OpenDuplex(a.reading)
	if err != nil {
		return err
	}
	if a.key, err = idempotencyKey(c); err != nil {
		return err
	}
	err = s.createOnDemand(c, true, func() (err error) {
		a.batches, err = s.log.OpenSession(c.Context(), c.Ref)
		return err
	})
	if err != nil {
		return err
	}
	c.W.Header().Set("Content-Type", string(s2sMedia))
	c.W.Header().Set("X-Accel-Buffering", "no")
	c.SendStatus(http.StatusOK)
	if err := c.SendFrame(); err != nil {
		return err
	}
	var behind sync.WaitGroup
	defer behind.Wait()
	behind.Go(a.settle)
	behind.Go(a.answer)
	a.accept(request)
	return nil
}

func (a *appendSession) accept(request *handlers.Duplex) {
	defer close(a.inFlight)
	switch err := a.sendAll(request); {
	case errors.Is(err, io.EOF):
	case handlers.Lapsed(a.reading) != nil:
		a.refused = handlers.Lapsed(a.reading)
	case a.call.Running.Err() != nil:
		a.refused = serverDraining.errorf("this frontend is stopping; what it has not acknowledged was not written")
	default:
		a.refused = err
	}
}

func (a *appendSession) sendAll(request *handlers.Duplex) error {
	for {
		if err := a.unanswered.Acquire(a.reading, 1); err != nil {
			return err
		}
		message, err := request.Next()
		if err != nil {
			return err
		}
		if err := a.send(message); err != nil {
			message.Release()
			return err
		}
	}
}

func (a *appendSession) send(message *handlers.Message) error {
	reserved := 0
	reserve := func(bytes int) error {
		reserved += bytes
		return a.reserve(message, bytes)
	}
	payload, err := readFrame(message, reserve)
	if err != nil {
		return err
	}
	input, err := parseProtoInput(payload, badFrame, reserve)
	if err != nil {
		return err
	}
	if err := reserve(batchInFlightCost); err != nil {
		return err
	}
	weight := int64(min(reserved, maxSessionBytes))
	if err := a.window.Acquire(a.reading, weight); err != nil {
		return err
	}
	input.identify(a.key, a.sent)
	a.sent++
	if err := admitInput(a.call, input); err != nil {
		return err
	}
	a.batches.Send(a.logCtx, input.asAppend())
	a.inFlight <- batchInFlight{message, input, weight}
	return nil
}

// reserve waits for the session's own batches before it gives up, since they may be what fills the budget.
func (a *appendSession) reserve(message *handlers.Message, bytes int) error {
	if message.Reserve(bytes) == nil {
		return nil
	}
	if err := a.window.Acquire(a.reading, maxSessionBytes); err != nil {
		return err
	}
	a.window.Release(maxSessionBytes)
	return message.Reserve(bytes)
}

func (a *appendSession) settle() {
	defer close(a.acks)
	for batch := range a.inFlight {
		ack, err := a.batches.Receive(a.logCtx)
		var answer *appendAck
		if err == nil {
			answer, err = batch.input.answer(a.logCtx, a.log, a.call.Ref, ack)
		}
		batch.message.Release()
		a.window.Release(batch.weight)
		switch {
		case a.failed != nil: // an ack now would pass for the failed batch's
		case err == nil:
			a.acks <- answer
		default:
			a.failed = err
			a.stopReading()
		}
	}
}

// answer keeps taking acks when the client is gone, so that every batch is settled.
func (a *appendSession) answer() {
	var (
		frames   []byte
		answered int
		gone     error
	)
	for ack := range a.acks {
		// An ack is too small to be compressed.
		start := len(frames)
		frames = ack.appendProto(append(frames, make([]byte, frameHeaderSize)...))
		putFrameHeader(frames[start:], 0)
		if answered++; len(a.acks) > 0 {
			continue
		}
		if gone == nil {
			gone = a.call.SendFrame(frames)
		}
		if gone != nil {
			a.stopReading()
		}
		a.unanswered.Release(int64(answered))
		frames, answered = frames[:0], 0
	}
	if err := cmp.Or(a.failed, a.refused); err != nil && gone == nil {
		status, body := errorBody(a.call.Report(err), a.call.ID())
		_ = a.call.SendFrame(appendTerminalFrame(nil, status, body)) // nobody is left to tell
	}
}
