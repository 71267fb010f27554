package admin

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/auth"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/stream"
	"github.com/millrace-streams/millrace/ratelimit"
)

// rates has nil for a number that is left to the next rule.
type rates struct {
	Requests *int `json:"requests_per_minute"`
	Events   *int `json:"events_per_minute"`
}

type limitsBody struct {
	Publish rates `json:"publish"`
	Consume rates `json:"consume"`
}

type limitsInfo struct {
	Key       string `json:"key_id,omitempty"`
	Namespace string `json:"namespace,omitempty"`
	Stream    string `json:"stream,omitempty"`
	limitsBody
}

func describeLimits(s auth.Subject, l ratelimit.Limits) limitsInfo {
	ifSet := func(n int) *int {
		if n == 0 {
			return nil
		}
		return &n
	}
	return limitsInfo{s.Key, s.Namespace, s.Stream, limitsBody{
		Publish: rates{ifSet(l.Publish.Requests), ifSet(l.Publish.Events)},
		Consume: rates{ifSet(l.Consume.Requests), ifSet(l.Consume.Events)},
	}}
}

func (b limitsBody) limits() (ratelimit.Limits, error) {
	var p handlers.Problems
	number := func(field string, n *int) int {
		if n == nil {
			return 0
		}
		if *n < 1 || *n > ratelimit.Unlimited {
			p.Add(field, fmt.Sprintf("must be from 1 to %d, which means no limit", ratelimit.Unlimited), "Leave it out to keep the plan's number.")
		}
		return *n
	}
	limit := func(meter string, r rates) ratelimit.Limit {
		return ratelimit.Limit{Requests: number(meter+".requests_per_minute", r.Requests), Events: number(meter+".events_per_minute", r.Events)}
	}
	if b == (limitsBody{}) {
		p.Add("body", "sets no limit", `Send, for example, {"publish": {"requests_per_minute": 500}}.`)
	}
	limits := ratelimit.Limits{Publish: limit("publish", b.Publish), Consume: limit("consume", b.Consume)}
	return limits, p.Err()
}

func keySubject(c *handlers.Call) (auth.Subject, error) {
	id := c.Var("id")
	if len(id) > auth.MaxIDSize {
		return auth.Subject{}, fault.New(fault.Invalid, "a key's id is at most %d bytes long", auth.MaxIDSize)
	}
	return auth.Subject{Key: id}, nil
}

func namespaceSubject(c *handlers.Call) (auth.Subject, error) {
	name := c.Var("name")
	return auth.Subject{Namespace: name}, auth.CheckNamespace(name)
}

func (s *server) streamSubject(c *handlers.Call) (auth.Subject, error) {
	name := c.Var("name")
	if strings.HasSuffix(c.R.URL.EscapedPath(), "/") { // as on every other route; a name's own is written %2F
		name = strings.TrimSuffix(name, "/")
	}
	ref, err := s.log.Resolve(c.Context(), c.Namespace, name)
	if err != nil {
		return auth.Subject{}, err
	}
	return auth.Subject{Namespace: ref.Namespace, Stream: ref.Name}, stream.CheckName(ref.Name)
}

func limitRoutes(path string, subject func(*handlers.Call) (auth.Subject, error)) []handlers.Route {
	route := func(method string, serve func(*handlers.Call, auth.Subject) error) handlers.Route {
		return handlers.Route{Method: method, Path: path, Need: auth.ManageLimits, Serve: func(c *handlers.Call) error {
			s, err := subject(c)
			if err != nil {
				return err
			}
			return serve(c, s)
		}}
	}
	return []handlers.Route{route(http.MethodPut, setLimits), route(http.MethodGet, getLimits), route(http.MethodDelete, deleteLimits)}
}

func setLimits(c *handlers.Call, s auth.Subject) error {
	var body limitsBody
	if err := c.DecodeSettings(&body); err != nil {
		return err
	}
	limits, err := body.limits()
	if err == nil {
		err = c.Gate.SetLimits(c.Context(), s, limits)
	}
	if err == nil {
		c.SendJSON(http.StatusOK, describeLimits(s, limits))
	}
	return err
}

func getLimits(c *handlers.Call, s auth.Subject) error {
	all, err := c.Gate.CustomLimits(c.Context())
	if err != nil {
		return err
	}
	limits, ok := all[s]
	if !ok {
		return auth.ErrNoSuchLimit
	}
	c.SendJSON(http.StatusOK, describeLimits(s, limits))
	return nil
}

func deleteLimits(c *handlers.Call, s auth.Subject) error {
	err := c.Gate.DeleteLimits(c.Context(), s)
	if err == nil {
		c.SendStatus(http.StatusNoContent)
	}
	return err
}

func listLimits(c *handlers.Call) error {
	all, err := c.Gate.CustomLimits(c.Context())
	if err != nil {
		return err
	}
	infos := make([]limitsInfo, 0, len(all))
	for s, limits := range all {
		infos = append(infos, describeLimits(s, limits))
	}
	slices.SortFunc(infos, func(a, b limitsInfo) int {
		return cmp.Or(cmp.Compare(a.Namespace, b.Namespace), cmp.Compare(a.Stream, b.Stream), cmp.Compare(a.Key, b.Key))
	})
	c.SendJSON(http.StatusOK, map[string]any{"limits": infos})
	return nil
}
