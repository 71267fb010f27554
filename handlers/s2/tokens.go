package s2

import (
	"encoding/json"
	"net/http"
	"time"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/auth"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/isotime"
)

// accessToken is S2's form of a key, less its secret.
type accessToken struct {
	ID         string  `json:"id"`
	ExpiresAt  *string `json:"expires_at"`
	AutoPrefix bool    `json:"auto_prefix_streams"`
	Scope      scope   `json:"scope"`
}

func (t *accessToken) key(now time.Time) (key auth.Key, err error) {
	// Clients take a dot segment out of a path, so such a token could not be revoked.
	if t.ID == "" || t.ID == "." || t.ID == ".." || len(t.ID) > auth.MaxIDSize {
		return key, badJSON.errorf("id must be 1 to %d bytes long, and not . or ..", auth.MaxIDSize)
	}
	key.ID, key.AutoPrefix = t.ID, t.AutoPrefix
	if t.ExpiresAt != nil {
		at, _, err := isotime.Parse(*t.ExpiresAt)
		if err != nil {
			return key, badJSON.errorf("expires_at %v", err)
		}
		if key.ExpiresAt = at.UTC(); !at.After(now) || key.ExpiresAt.Year() > 9999 {
			return key, invalid.errorf("expires_at must be in the future, and before the year 10000")
		}
	}
	if key.Scope, err = t.Scope.rights(); err != nil {
		return key, err
	}
	if n := key.Scope.Namespaces; len(n) == 1 && !n[0].Prefix {
		key.Namespace = n[0].Text
	}
	key.Wording, err = json.Marshal(t.Scope)
	return key, err
}

func describeToken(key *auth.Key) (accessToken, error) {
	t := accessToken{ID: key.ID, AutoPrefix: key.AutoPrefix}
	if !key.ExpiresAt.IsZero() {
		t.ExpiresAt = new(isotime.Format(key.ExpiresAt))
	}
	if key.Wording == nil {
		t.Scope = describeScope(key.Scope)
		return t, nil
	}
	err := json.Unmarshal(key.Wording, &t.Scope)
	t.Scope.name(key.Scope.Ops) // a group may have held more when the token was issued
	return t, err
}

func issueToken(c *handlers.Call) error {
	var request accessToken
	if err := decodeSettings(c, &request); err != nil {
		return err
	}
	wanted, err := request.key(c.Gate.Now())
	if err != nil {
		return err
	}
	_, secret, err := c.Gate.Issue(c.Key, wanted)
	if fault.Is(err, fault.Conflict) {
		return alreadyExists.errorf("%s", fault.Of(err).Message)
	} else if err == nil {
		c.SendJSON(http.StatusCreated, map[string]string{"access_token": secret})
	}
	return err
}

func revokeToken(c *handlers.Call) error {
	err := c.Gate.Revoke(c.Context(), c.Key, c.Var("id"))
	if err == nil {
		c.SendStatus(http.StatusNoContent)
	}
	return err
}

func listTokens(c *handlers.Call) error {
	l, err := parseListing(c)
	if err != nil {
		return err
	}
	keys, more, err := c.Gate.Keys(c.Context(), c.Key, l.prefix, l.after, l.limit)
	if err != nil {
		return err
	}
	tokens := make([]accessToken, len(keys))
	for i, key := range keys {
		if tokens[i], err = describeToken(key); err != nil {
			return err
		}
	}
	c.SendJSON(http.StatusOK, map[string]any{"access_tokens": tokens, "has_more": more})
	return nil
}
