// Package events serves the Event Streams API, and the management of streams that it presupposes.
package events

import (
	"net/http"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/auth"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/group"
	"github.com/millrace-streams/millrace/internal/schema"
	"github.com/millrace-streams/millrace/internal/seal"
	"github.com/millrace-streams/millrace/internal/stream"
)

const (
	streamsPath = "/v2/streams"
	streamPath  = streamsPath + "/{stream_id}"
)

// Services are what the API is served from.
type Services struct {
	Log     *stream.Log
	Sealer  *seal.Sealer
	Groups  *group.Groups
	Schemas *schema.Registry
}

type server struct {
	Services
	turns turns
}

// API returns the routes.
func API(services Services) handlers.API {
	s := &server{Services: services}
	return handlers.API{Fail: s.fail, ShowsRate: true, Routes: append([]handlers.Route{
		{Method: http.MethodPost, Path: streamPath + "/events", Need: auth.Append, Target: s.target, Meter: handlers.MeterPublish, Serve: s.publish},
		{Method: http.MethodGet, Path: streamPath + "/events", Need: auth.Read, Target: s.target, Meter: handlers.MeterConsume, Serve: s.consume},
		{Method: http.MethodPost, Path: streamsPath, Need: auth.CreateStream, Serve: s.createStream},
		{Method: http.MethodGet, Path: streamsPath, Need: auth.ListStreams, Serve: s.listStreams},
		{Method: http.MethodGet, Path: streamPath, Need: auth.GetStreamConfig, Target: s.target, Serve: s.getStream},
		{Method: http.MethodPatch, Path: streamPath, Need: auth.ReconfigureStream, Target: s.target, Serve: s.patchStream},
		{Method: http.MethodDelete, Path: streamPath, Need: auth.DeleteStream, Target: s.target, Serve: s.deleteStream},
		{Method: http.MethodGet, Path: schemasPath, Need: auth.GetStreamConfig, Target: s.target, Serve: s.listSchemas},
		{Method: http.MethodPut, Path: schemaPath, Need: auth.ReconfigureStream, Target: s.target, Serve: s.putSchema},
		{Method: http.MethodGet, Path: schemaPath, Need: auth.GetStreamConfig, Target: s.target, Serve: s.getSchema},
		{Method: http.MethodDelete, Path: schemaPath, Need: auth.ReconfigureStream, Target: s.target, Serve: s.deleteSchema},
	}, s.groupRoutes()...)}
}

func (s *server) fail(c *handlers.Call, e *fault.Error) {
	if e.Kind == fault.RateLimited && c.R.Method == http.MethodGet {
		if err := s.pauseMember(c); err != nil {
			_ = c.Report(err) // the answer stays a 429
		}
	}
	handlers.FailStructured(c, e)
}

func (s *server) target(c *handlers.Call) (stream.Ref, error) {
	return s.Log.Resolve(c.Context(), c.Namespace, c.Var("stream_id"))
}
