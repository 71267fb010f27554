package admin

import (
	"cmp"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/auth"
	"github.com/millrace-streams/millrace/internal/isotime"
	"github.com/millrace-streams/millrace/internal/stream"
	"github.com/millrace-streams/millrace/ratelimit"
)

// maxEntries bounds each of a key's lists, which its every request goes through.
const maxEntries = 100

type keyRequest struct {
	Permissions []string       `json:"permissions"`
	Streams     []string       `json:"streams"`
	Namespace   string         `json:"namespace"`
	Plan        ratelimit.Plan `json:"plan"`
	ExpiresAt   *string        `json:"expires_at"`
	IPAllowlist []string       `json:"ip_allowlist"`
}

// key describes what was asked for, or all that is wrong with it.
func (r *keyRequest) key(namespace string, now time.Time) (auth.Key, error) {
	var p handlers.Problems
	key := auth.Key{Namespace: cmp.Or(r.Namespace, namespace), Plan: r.Plan}
	key.Scope = auth.Scope{Ops: r.ops(&p), Namespaces: auth.Names{{Text: key.Namespace}}, Streams: r.streams(&p)}
	if err := auth.CheckNamespace(key.Namespace); err != nil {
		p.Add("namespace", err.Error(), "Use a name such as team-a, or leave it out.")
	}
	if _, ok := r.Plan.Limits(); !ok && r.Plan != "" {
		p.Add("plan", fmt.Sprintf("%.64q is not a plan", r.Plan), "Use free, pro, enterprise or unlimited.")
	}
	key.ExpiresAt, key.Networks = r.expiry(&p, now), r.networks(&p)
	return key, p.Err()
}

func (r *keyRequest) ops(p *handlers.Problems) (ops auth.Op) {
	suggestion := "Choose from " + strings.Join(auth.StreamOps.Permissions(), ", ") + "."
	if len(r.Permissions) == 0 {
		p.Add("permissions", "must name at least one permission", suggestion)
	}
	for i, name := range bounded(p, "permissions", r.Permissions) {
		granted, ok := auth.Permission(name)
		if ops |= granted; !ok {
			p.Add(fmt.Sprintf("permissions[%d]", i), fmt.Sprintf("%.64q is not a permission", name), suggestion)
		}
	}
	return ops
}

func (r *keyRequest) streams(p *handlers.Problems) (names auth.Names) {
	if r.Streams == nil {
		return auth.Every
	}
	if len(r.Streams) == 0 {
		p.Add("streams", "is empty, so the key could do nothing", "Leave it out to allow every stream.")
	}
	for i, text := range bounded(p, "streams", r.Streams) {
		field, pattern := fmt.Sprintf("streams[%d]", i), auth.ParsePattern(text)
		if err := stream.CheckName(pattern.Text); err != nil && text != "*" {
			p.Add(field, err.Error(), "Give a stream's name, or a prefix such as logs-*.")
		} else if strings.Contains(pattern.Text, "*") {
			p.Add(field, "has a * before its end", "Give a stream's name, or a prefix such as logs-*.")
		}
		names = append(names, pattern)
	}
	return names
}

func (r *keyRequest) expiry(p *handlers.Problems, now time.Time) time.Time {
	if r.ExpiresAt == nil {
		return time.Time{}
	}
	const suggestion = "Give a future time with its zone, or leave it out."
	at, _, err := isotime.Parse(*r.ExpiresAt)
	switch at = at.UTC(); {
	case err != nil:
		p.Add("expires_at", err.Error(), suggestion)
	case !at.After(now):
		p.Add("expires_at", "is in the past", suggestion)
	case at.Year() > 9999:
		p.Add("expires_at", "is after the year 9999", suggestion)
	}
	return at
}

func (r *keyRequest) networks(p *handlers.Problems) (networks []netip.Prefix) {
	for i, text := range bounded(p, "ip_allowlist", r.IPAllowlist) {
		network, err := auth.ParseNetwork(text)
		if err != nil {
			p.Add(fmt.Sprintf("ip_allowlist[%d]", i), err.Error(), "Give an IPv4 or IPv6 address, or a CIDR range.")
		}
		networks = append(networks, network)
	}
	return networks
}

func bounded(p *handlers.Problems, field string, list []string) []string {
	if len(list) > maxEntries {
		p.Add(field, fmt.Sprintf("has more than %d entries", maxEntries), "Use wider entries, or several keys.")
		return nil
	}
	return list
}
