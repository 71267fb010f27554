package handlers

import (
	"cmp"
	"net/http"
	"slices"
	"strings"

	"github.com/millrace-streams/millrace/internal/auth"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/ratelimit"
)

// These are in net/http's canonical form, so they can index a header map.
const (
	headerNamespace = "S2-Basin"
	headerPriority  = "X-Request-Priority"
)

// KeyParameter may carry the key of a read, since a browser's EventSource cannot set headers.
const KeyParameter = "access_token"

// Allow refuses unless the call's key has one of the operations on a stream of the call's namespace.
func (c *Call) Allow(op auth.Op, streamName string) error {
	return c.Key.AllowOn(op, c.Namespace, streamName)
}

// admit applies a route's rule, the cheapest refusals first.
func (c *Call) admit(route *Route) (err error) {
	if route.Public {
		return nil
	}
	priority, badPriority := parsePriority(c.R.Header.Get(headerPriority))
	if route.Probe {
		priority = ratelimit.High
	}
	if c.hold, err = c.Budget.Admit(priority); err != nil {
		return overloaded(err)
	}
	if err := c.authenticate(route); err != nil {
		return err
	}
	if err = c.authorise(route); err == nil {
		err = badPriority
	}
	switch {
	case route.Meter == 0:
		return err
	case err != nil || route.Target == nil:
		c.openTab(route.Meter, c.Ref.Name) // so that the headers tell the key's limit
		return err
	}
	return c.MeterStream(route.Meter, c.Ref.Name)
}

func parsePriority(header string) (ratelimit.Priority, error) {
	switch strings.ToLower(header) {
	case "", "normal":
		return ratelimit.Normal, nil
	case "low":
		return ratelimit.Low, nil
	case "high":
		return ratelimit.High, nil
	}
	var p Problems
	p.Add(headerPriority, "must be low, normal or high", "Leave the header out for normal priority.")
	return ratelimit.Normal, p.Err()
}

func (c *Call) authenticate(route *Route) error {
	pass, err := c.credentials(route)
	if sent := c.R.Header["Authorization"]; fault.Is(err, fault.Unauthenticated) && len(sent) == 1 && isForProxy(sent[0]) && c.R.URL.RawQuery == "" {
		return ErrNotBearer // it was meant for us after all
	}
	if err == nil {
		c.Key, c.App = pass.Key, pass.App
		c.Namespace, c.pinned = cmp.Or(pass.Namespace, pass.Key.Namespace), pass.Namespace != ""
	}
	return err
}

func (c *Call) credentials(route *Route) (auth.Pass, error) {
	if route.Credentials != nil {
		return route.Credentials(c)
	}
	secret, err := c.Bearer()
	if err != nil {
		return auth.Pass{}, err
	}
	if secret == "" && c.R.URL.RawQuery != "" && route.Method == http.MethodGet && route.Need&auth.Read != 0 {
		secret = c.R.URL.Query().Get(KeyParameter)
	}
	key, err := c.Gate.Check(c.Context(), secret)
	return auth.Pass{Key: key}, err
}

// ErrNotBearer is an Authorization header of another kind.
var ErrNotBearer = fault.New(fault.Unauthenticated, "the Authorization header must have the form Bearer <key>")

// proxySchemes are those of the credentials that a proxy asks for itself, and then passes on.
var proxySchemes = []string{"basic", "digest", "negotiate", "ntlm"}

// Bearer returns the secret in the Authorization header, which is empty if there is none.
// It passes over a proxy's credentials.
func (c *Call) Bearer() (secret string, err error) {
	for _, header := range c.R.Header["Authorization"] {
		scheme, secret, _ := strings.Cut(header, " ")
		if secret = strings.TrimSpace(secret); secret != "" && strings.EqualFold(scheme, "Bearer") {
			return secret, nil
		} else if header != "" && !isForProxy(header) {
			err = ErrNotBearer
		}
	}
	return "", err
}

func isForProxy(authorization string) bool {
	scheme, _, _ := strings.Cut(authorization, " ")
	return slices.Contains(proxySchemes, strings.ToLower(scheme))
}

func (c *Call) authorise(route *Route) (err error) {
	if len(c.Key.Networks) > 0 {
		if err := c.Key.AllowFrom(clientAddress(c.R, c.TrustedProxies)); err != nil {
			return err
		}
	}
	if chosen := c.R.Header[headerNamespace]; len(chosen) > 0 {
		if err := auth.CheckNamespace(strings.Join(chosen, ",")); err != nil {
			return fault.New(fault.Invalid, "the header %s: %v", headerNamespace, err)
		}
		if c.pinned && chosen[0] != c.Namespace {
			return fault.New(fault.Forbidden, "the token is not valid in the namespace %q", chosen[0])
		}
		c.Namespace = chosen[0]
	}
	if route.Need&auth.StreamOps == 0 {
		return c.Key.Allow(route.Need)
	}
	if err := c.Key.AllowIn(route.Need, c.Namespace); err != nil || route.Target == nil {
		return err
	}
	if c.Ref, err = route.Target(c); err != nil {
		return err
	}
	return c.Key.AllowOn(route.Need, c.Ref.Namespace, c.Ref.Name)
}
