package s2

import "github.com/millrace-streams/millrace/handlers"

func (*server) readRoutes() []handlers.Route { return nil }
