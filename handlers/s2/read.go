package s2

import (
	"errors"
	"net/http"
	"time"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/auth"
	"github.com/millrace-streams/millrace/internal/stream"
)

// maxPollWait caps the wait of a read that is not a session.
const maxPollWait = time.Minute

func (s *server) readRoutes() []handlers.Route {
	return inBothDialects(
		handlers.Route{Method: http.MethodGet, Path: recordsPath, Need: auth.Read, Target: s.target, Meter: handlers.MeterConsume, Serve: s.read},
		handlers.Route{Method: http.MethodGet, Path: recordsPath + "/tail", Need: auth.CheckTail, Target: s.target, Meter: handlers.MeterConsume, Serve: s.checkTail},
	)
}

func (s *server) checkTail(c *handlers.Call) error {
	return s.createOnDemand(c, false, func() error {
		v, err := s.log.Stat(c.Context(), c.Ref)
		if err == nil {
			c.Send(http.StatusOK, stream.JSON, append(appendJSONPlace([]byte(`{"tail":`), tailOf(v)), "}}"...))
		}
		return err
	})
}

// reading is one GET of records.
type reading struct {
	*handlers.Call
	readRequest
	log   *stream.Log
	codec batchCodec
	view  *stream.View
	// seq is the next record to deliver. It is within the view.
	seq uint64
	// run and spare are kept from one batch to the next while the reader catches up.
	run   *recordRun
	spare []byte
}

func (s *server) read(c *handlers.Call) error {
	request, err := readRequestOf(c)
	if err != nil {
		return err
	}
	text, err := formatOf(c)
	if err != nil {
		return err
	}
	r := &reading{Call: c, readRequest: request, log: s.log, codec: jsonBatch{text}}
	var session sessionWire
	contentType := responseMedia(c.R.Header)
	switch contentType {
	case s2sMedia:
		r.codec, session = framedBatch{acceptedCompression(c.R.Header)}, s2sWire{r}
	case sseMedia:
		if id := c.R.Header.Get("Last-Event-Id"); id != "" {
			err = r.resume(id)
		}
		session = &sseWire{reading: r}
	case protoMedia:
		r.codec = protoBatch{}
	case jsonMedia:
	}
	if err != nil {
		return err
	}
	follows := r.follows(session != nil)
	if err := s.createOnDemand(c, false, func() error { return r.open(follows) }); err != nil {
		return err
	}
	if session != nil {
		return r.serveSession(session, follows)
	}
	return r.serveBatch(contentType)
}

func (r *reading) open(follows bool) error {
	likely := uint64(stream.AtTail)
	if r.from == fromSeqNum {
		likely = r.at
	}
	for {
		v, err := r.log.Open(r.Context(), r.Ref, likely)
		if err != nil {
			return err
		}
		var search bool
		if r.seq, search, err = r.start(v, follows); search {
			r.seq, err = v.Search(r.Context(), r.at)
		}
		if !errors.Is(err, stream.ErrTrimmed) {
			r.see(v)
			return err
		}
	}
}

// see moves on to a view, unless the reader has a later one. A trim holds only for reads that open
// after it: S2's writers send their last records and a trim of them together, and expect followers to get both.
func (r *reading) see(v *stream.View) {
	if r.view == nil {
		r.view, r.seq = v, max(r.seq, v.Start)
	} else if v.Next >= r.view.Next {
		r.view = v.Keeping(r.seq)
	}
}

// serveBatch answers with one batch, for which it may wait.
func (r *reading) serveBatch(contentType media) error {
	if r.seq == r.view.Next && r.follows(false) && !r.left.spent() {
		if err := r.poll(min(*r.wait, maxPollWait)); err != nil {
			return err
		}
	}
	batch, err := r.nextBatch(maxBatchRecords)
	if err == nil {
		r.Send(http.StatusOK, string(contentType), batch.Bytes)
	}
	return err
}

// poll waits out its time even on a closed stream, of which S2's clients know nothing: they would ask again at once.
func (r *reading) poll(wait time.Duration) error {
	live, follower, timer := r.Live(), r.view.Follow(), time.NewTimer(wait)
	defer follower.Close()
	defer timer.Stop()
	for {
		v, changed, err := follower.Latest()
		switch {
		case live.Err() != nil:
			return r.interruption(live)
		case err != nil:
			return err
		}
		if r.see(v); r.seq < r.view.Next {
			return nil
		}
		select {
		case <-changed:
		case <-live.Done():
		case <-timer.C:
			return nil
		}
	}
}
