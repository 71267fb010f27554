package handlers

import (
	"context"
	"net/http"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/singleflight"

	"github.com/millrace-streams/millrace/internal/fault"
)

// Dependency is something without which a frontend cannot serve.
type Dependency struct {
	Name string
	Ping func(context.Context) error
	// Troubles, if set, names the states that need an operator. A refusal lists them.
	Troubles func() []string
}

// readyTimeout is shorter than the health checks of common load balancers.
const readyTimeout = 2 * time.Second

// Health serves /healthz, which says that the process is up, and /readyz, which says that it can serve.
func Health(dependencies ...Dependency) API {
	// Anyone may ask, so concurrent callers share one look.
	var looks singleflight.Group
	ready := func(c *Call) error {
		if c.draining.Load() {
			return fault.Wrap(fault.Unavailable, ErrRoutine, "this frontend is stopping")
		}
		_, err, _ := looks.Do("", func() (any, error) { return nil, pingAll(dependencies) })
		if err != nil {
			return fault.Wrap(fault.Unavailable, fault.Of(err).Cause, "%s%s", fault.Of(err).Message, troubles(dependencies))
		}
		return sendOK(c)
	}
	api := API{Fail: FailPlainly}
	for _, method := range []string{http.MethodGet, http.MethodHead} {
		api.Routes = append(api.Routes,
			Route{Method: method, Path: "/healthz", Public: true, Serve: sendOK},
			Route{Method: method, Path: "/readyz", Public: true, Serve: ready})
	}
	return api
}

// Drain makes /readyz fail from now on, and changes nothing else.
func (r *Router) Drain() { r.frontend.draining.Store(true) }

func sendOK(c *Call) error {
	c.Send(http.StatusOK, "text/plain; charset=utf-8", []byte("ok"))
	return nil
}

func troubles(dependencies []Dependency) (lines string) {
	for _, d := range dependencies {
		if d.Troubles != nil {
			for _, name := range d.Troubles() {
				lines += "\ntrouble: " + name
			}
		}
	}
	return lines
}

func pingAll(dependencies []Dependency) error {
	ctx, cancel := context.WithTimeout(context.Background(), readyTimeout)
	defer cancel()
	var group errgroup.Group
	for _, d := range dependencies {
		group.Go(func() error {
			if err := d.Ping(ctx); err != nil {
				return fault.Wrap(fault.Unavailable, err, "the %s is unavailable", d.Name)
			}
			return nil
		})
	}
	return group.Wait()
}
