package s2

import "github.com/millrace-streams/millrace/handlers"

func (*server) appendRoutes() []handlers.Route { return nil }
