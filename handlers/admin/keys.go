package admin

import (
	"net/http"
	"net/netip"
	"strconv"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/auth"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/isotime"
	"github.com/millrace-streams/millrace/ratelimit"
)

const defaultPage, maxPage = 100, 1000

type keyInfo struct {
	ID string `json:"id"`
	// Secret is only in the answer to the request that made the key.
	Secret      string         `json:"key,omitempty"`
	Permissions []string       `json:"permissions"`
	Streams     []string       `json:"streams"`
	Namespace   string         `json:"namespace"`
	Plan        ratelimit.Plan `json:"plan"`
	IPAllowlist []netip.Prefix `json:"ip_allowlist"`
	CreatedAt   string         `json:"created_at"`
	ExpiresAt   *string        `json:"expires_at"`
}

func describeKey(key *auth.Key) keyInfo {
	info := keyInfo{
		ID: key.ID, Permissions: key.Scope.Ops.Permissions(), Streams: []string{}, Namespace: key.Namespace, Plan: key.Plan,
		IPAllowlist: append([]netip.Prefix{}, key.Networks...), CreatedAt: isotime.Format(key.CreatedAt),
	}
	for _, pattern := range key.Scope.Streams {
		info.Streams = append(info.Streams, pattern.String())
	}
	if !key.ExpiresAt.IsZero() {
		info.ExpiresAt = new(isotime.Format(key.ExpiresAt))
	}
	return info
}

func (s *server) issueKey(c *handlers.Call) error {
	var request keyRequest
	if err := c.DecodeSettings(&request); err != nil {
		return err
	}
	wanted, err := request.key(c.Namespace, c.Gate.Now())
	if err != nil {
		return err
	}
	// Rights go by name, so a stream's id is taken for the name that it has.
	for i, pattern := range wanted.Scope.Streams {
		if !pattern.Prefix {
			ref, err := s.log.Resolve(c.Context(), wanted.Namespace, pattern.Text)
			if err != nil {
				return err
			}
			wanted.Scope.Streams[i].Text = ref.Name
		}
	}
	key, secret, err := c.Gate.Issue(c.Key, wanted)
	if err != nil {
		return err
	}
	info := describeKey(key)
	info.Secret = secret
	c.W.Header().Set("Location", c.BaseURL()+"/v2/keys/"+key.ID)
	c.SendJSON(http.StatusCreated, info)
	return nil
}

func getKey(c *handlers.Call) error {
	key, err := c.Gate.Key(c.Context(), c.Key, c.Var("id"))
	if err == nil {
		c.SendJSON(http.StatusOK, describeKey(key))
	}
	return err
}

func revokeKey(c *handlers.Call) error {
	err := c.Gate.Revoke(c.Context(), c.Key, c.Var("id"))
	if err == nil {
		c.SendStatus(http.StatusNoContent)
	}
	return err
}

func listKeys(c *handlers.Call) error {
	query, err := c.Query("cursor", "limit")
	if err != nil {
		return err
	}
	limit := defaultPage
	if query.Has("limit") {
		if limit, err = strconv.Atoi(query.Get("limit")); err != nil || limit < 1 || limit > maxPage {
			return fault.New(fault.Invalid, "the parameter limit must be from 1 to %d", maxPage)
		}
	}
	keys, more, err := c.Gate.Keys(c.Context(), c.Key, "", query.Get("cursor"), limit)
	if err != nil {
		return err
	}
	infos := make([]keyInfo, len(keys))
	for i, key := range keys {
		infos[i] = describeKey(key)
	}
	var next *string
	if more {
		next = &keys[len(keys)-1].ID
	}
	c.SendJSON(http.StatusOK, map[string]any{
		"keys":       infos,
		"pagination": map[string]any{"next_cursor": next, "has_more": more, "count": len(keys)},
	})
	return nil
}
