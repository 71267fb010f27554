// Package actyx serves Actyx's Events API, over HTTP and over one multiplexed WebSocket.
package actyx

import (
	"net/http"
	"time"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/auth"
	"github.com/millrace-streams/millrace/internal/query"
	"github.com/millrace-streams/millrace/internal/stream"
)

const prefix = "/api/v2/"

// version is that of the Actyx whose behaviour is served. The SDK picks its features by the number.
const version = "2.18.0-millrace"

type server struct {
	engine        *query.Engine
	tokenLifetime time.Duration
	started       time.Time
}

// API returns the routes.
func API(engine *query.Engine, tokenLifetime time.Duration) handlers.API {
	s := &server{engine, tokenLifetime, time.Now()}
	const get, post, either, consume = http.MethodGet, http.MethodPost, auth.Append | auth.Read, handlers.MeterConsume
	routes := []handlers.Route{
		{Method: post, Path: prefix + "auth", Credentials: fromManifest, Need: either, Meter: consume, Serve: s.issueToken},
		{Method: get, Path: prefix + "node/id", Public: true, Serve: nodeID},
		{Method: get, Path: prefix + "node/info", Credentials: fromToken, Need: either, Serve: s.nodeInfo},
		{Method: get, Path: prefix + "events", Credentials: fromSocketURL, Need: either, Meter: consume, Serve: s.serveSocket},
		{Method: get, Path: prefix + "events/offsets", Credentials: fromToken, Need: auth.Read, Meter: consume, Serve: s.serveOffsets},
		{Method: post, Path: prefix + "events/publish", Credentials: fromToken, Need: auth.Append, Target: tagged, Meter: handlers.MeterPublish, Serve: s.servePublish},
	}
	for _, kind := range readKinds {
		routes = append(routes, handlers.Route{
			Method: post, Path: prefix + "events/" + string(kind), Credentials: fromToken, Need: auth.Read, Meter: consume,
			Serve: func(c *handlers.Call) error { return s.serveRead(c, kind) },
		})
	}
	return handlers.API{Routes: routes, Fail: fail, Prefix: prefix}
}

func tagged(c *handlers.Call) (stream.Ref, error) {
	return stream.Ref{Namespace: c.Namespace, Name: query.Tagged}, nil
}

// meterRead counts a request that is about no one stream, so all such share the limit on query.Tagged.
func meterRead(c *handlers.Call) error { return c.MeterStream(handlers.MeterConsume, query.Tagged) }

func scopeOf(c *handlers.Call) query.Scope {
	return query.Scope{Namespace: c.Namespace, App: c.App, MayRead: func(name string) bool { return c.Allow(auth.Read, name) == nil }}
}

type offsetsResponse struct {
	Present query.Offsets `json:"present"`
	// ToReplicate is empty, since every frontend sees every commit.
	ToReplicate struct{} `json:"toReplicate"`
}

func (s *server) serveOffsets(c *handlers.Call) error {
	if err := checkAccept(c.R, stream.JSON); err != nil {
		return err
	}
	if err := meterRead(c); err != nil {
		return err
	}
	present, err := s.engine.Offsets(c.Context(), scopeOf(c))
	if err == nil {
		c.SendJSON(http.StatusOK, offsetsResponse{Present: present})
	}
	return err
}

func nodeID(c *handlers.Call) error {
	if err := checkAccept(c.R, "text/plain"); err != nil {
		return err
	}
	c.Send(http.StatusOK, "text/plain", []byte(query.NodeID(c.Namespace)))
	return nil
}

func (s *server) nodeInfo(c *handlers.Call) error {
	if err := checkAccept(c.R, stream.JSON); err != nil {
		return err
	}
	up := time.Since(s.started)
	c.SendJSON(http.StatusOK, map[string]any{
		"connectedNodes": 1, // with none, the SDK's waitForSync never returns from a young frontend
		"uptime":         map[string]time.Duration{"secs": up / time.Second, "nanos": up % time.Second},
		"version":        version,
	})
	return nil
}
