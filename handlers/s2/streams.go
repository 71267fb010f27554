package s2

import "github.com/millrace-streams/millrace/handlers"

func (*server) managementRoutes() []handlers.Route { return nil }

// createOnDemand runs try, which uses the stream c.Ref. If that is missing and its basin creates
// streams on append, or on read, it creates the stream and runs try again.
func (*server) createOnDemand(_ *handlers.Call, _ bool, try func() error) error { return try() }
