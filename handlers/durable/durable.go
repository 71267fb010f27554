// Package durable serves the Durable Streams protocol.
package durable

import (
	"errors"
	"net/http"
	"strconv"
	"time"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/auth"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/internal/stream"
)

const basePath = "/v1/stream/"

// These are in net/http's canonical form, so they can index a header map.
const (
	headerNextOffset    = "Stream-Next-Offset"
	headerUpToDate      = "Stream-Up-To-Date"
	headerClosed        = "Stream-Closed"
	headerCursor        = "Stream-Cursor"
	headerSeq           = "Stream-Seq"
	headerTTL           = "Stream-Ttl"
	headerExpiresAt     = "Stream-Expires-At"
	headerStorageClass  = "Stream-Storage-Class"
	headerForkedFrom    = "Stream-Forked-From"
	headerForkOffset    = "Stream-Fork-Offset"
	headerForkSubOffset = "Stream-Fork-Sub-Offset"
	headerProducerID    = "Producer-Id"
	headerProducerEpoch = "Producer-Epoch"
	headerProducerSeq   = "Producer-Seq"
	headerLastEventID   = "Last-Event-Id"
	headerIfEpoch       = "Producer-If-Epoch"
)

type server struct {
	log     *stream.Log
	damages *damages
}

// API returns the protocol's routes.
func API(log *stream.Log) handlers.API {
	s, path := &server{log, newDamages()}, basePath+"{name:.*}"
	return handlers.API{Fail: fail, Routes: []handlers.Route{
		{Method: http.MethodPost, Path: path, Need: auth.Append, Target: target, Meter: handlers.MeterPublish, Serve: s.append},
		{Method: http.MethodGet, Path: path, Need: auth.Read, Target: target, Meter: handlers.MeterConsume, Serve: s.read},
		{Method: http.MethodPut, Path: path, Need: auth.CreateStream | auth.CreateToAppend, Target: target, Meter: handlers.MeterPublish, Serve: s.create},
		{Method: http.MethodHead, Path: path, Need: auth.CheckTail | auth.GetStreamConfig, Target: target, Meter: handlers.MeterConsume, Serve: s.head},
		{Method: http.MethodDelete, Path: path, Need: auth.DeleteStream, Target: target, Serve: s.delete},
	}}
}

func fail(c *handlers.Call, e *fault.Error) {
	if deferEventSource(c, e) {
		return
	}
	h := c.W.Header()
	if stale, ok := errors.AsType[*stream.StaleEpoch](e); ok {
		setUint(h, headerProducerEpoch, stale.Current)
	}
	if gap, ok := errors.AsType[*stream.SeqGap](e); ok {
		setUint(h, "Producer-Expected-Seq", gap.Expected)
		setUint(h, "Producer-Received-Seq", gap.Received)
	}
	if errors.Is(e, errPrecondition) {
		c.SendText(http.StatusPreconditionFailed, e.Message)
		return
	}
	handlers.FailPlainly(c, e)
}

func target(c *handlers.Call) (stream.Ref, error) {
	return stream.Ref{Namespace: c.Namespace, Name: c.Var("name")}, nil
}

func setUint(h http.Header, name string, v uint64) { h[name] = []string{strconv.FormatUint(v, 10)} }

// setPosition says where the client stands, and whether that is the end for good.
func setPosition(h http.Header, s *stream.Stream, next uint64, closed bool) {
	h[headerNextOffset] = []string{offsetOf(s, next).String()}
	if closed {
		h[headerClosed] = []string{"true"}
	}
}

func (s *server) head(c *handlers.Call) error {
	v, err := s.log.Stat(c.Context(), c.Ref)
	if err != nil {
		return err
	}
	h := c.W.Header()
	h.Set("Content-Type", v.ContentType)
	setPosition(h, v.Stream, v.Next, v.Closed)
	h.Set(headerStorageClass, s.log.StorageClass(&v.Config))
	if v.TTL != nil {
		setUint(h, headerTTL, uint64(*v.TTL))
	}
	if v.ExpiresAt != nil {
		h.Set(headerExpiresAt, time.UnixMilli(*v.ExpiresAt).UTC().Format(time.RFC3339Nano))
	}
	c.SendStatus(http.StatusOK)
	return nil
}

func (s *server) delete(c *handlers.Call) error {
	tail, err := s.expectedTail(c)
	switch {
	case err != nil:
	case tail == nil:
		err = s.log.Delete(c.Ref)
	default:
		err = s.log.DeleteAt(c.Ref, *tail)
	}
	if _, mismatch := errors.AsType[*state.TailMismatch](err); mismatch {
		var v *stream.View
		if v, err = s.log.Stat(c.Context(), c.Ref); err == nil {
			err = wrongTail(c, v.Stream, v.Next, v.Closed)
		}
	}
	if err != nil {
		return err
	}
	c.SendStatus(http.StatusNoContent)
	return nil
}
