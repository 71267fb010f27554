// Package s2 serves the API of S2: basins, streams, records and access tokens.
package s2

import (
	"slices"
	"strings"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/stream"
)

// Paths are those of the contract's dialect. The SDKs' dialect has sdkPrefix before them.
const (
	sdkPrefix   = "/v1"
	streamsPath = "/streams"
	streamPath  = streamsPath + "/{stream}"
	recordsPath = streamPath + "/records"
)

type server struct {
	log *stream.Log
}

// API returns the routes.
func API(log *stream.Log) handlers.API {
	s := &server{log: log}
	routes := slices.Concat(s.appendRoutes(), s.readRoutes(), s.managementRoutes())
	for i := range routes {
		routes[i].Serve = withoutEncryption(routes[i].Serve)
	}
	return handlers.API{Fail: fail, Routes: routes}
}

// inBothDialects serves each route at its path, and under sdkPrefix too.
func inBothDialects(routes ...handlers.Route) []handlers.Route {
	var both []handlers.Route
	for _, contract := range routes {
		sdk := contract
		sdk.Path = sdkPrefix + contract.Path
		both = append(both, sdk, contract)
	}
	return both
}

// dialect is a variant of the API, which the path picks.
type dialect int

const (
	contractDialect dialect = iota // under /streams
	sdkDialect                     // under /v1/streams
)

func dialectOf(c *handlers.Call) dialect {
	if strings.HasPrefix(c.R.URL.Path, sdkPrefix+"/") {
		return sdkDialect
	}
	return contractDialect
}

// target is the stream that the path names.
func (*server) target(c *handlers.Call) (stream.Ref, error) {
	ref, err := named(c, c.Var("stream"))
	return ref, badPath.instead(err)
}

// named is the stream that the call's key knows by a name.
func named(c *handlers.Call, name string) (stream.Ref, error) {
	if name != "" {
		name = c.Key.StreamPrefix() + name
	}
	return stream.Ref{Namespace: c.Namespace, Name: name}, stream.CheckName(name)
}

// withoutEncryption refuses a client who believes that its records are encrypted with its own key.
func withoutEncryption(serve func(*handlers.Call) error) func(*handlers.Call) error {
	return func(c *handlers.Call) error {
		if _, sent := c.R.Header["S2-Encryption-Key"]; sent {
			return badHeader.errorf("client-supplied encryption keys are not offered; nothing was read or written")
		}
		return serve(c)
	}
}
