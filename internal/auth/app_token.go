package auth

import (
	"context"
	"encoding/json"
	"errors"
	"strings"
	"time"

	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/seal"
)

// An app token is appTokenPrefix and sealed appClaims. Nothing is stored for it. Check does not
// take one, so it works only where CheckApp is called, and cannot be exchanged for a younger one.
const (
	appTokenPrefix  = "mra_"
	appTokenPurpose = "app"
)

var (
	// ErrTokenExpired is an app token whose holder should ask for another.
	ErrTokenExpired = fault.New(fault.Unauthenticated, "the token has expired")
	errUnknownToken = fault.New(fault.Unauthenticated, "the token is not valid")
)

// Pass is who a request is from.
type Pass struct {
	Key *Key
	// App is the id of the app that acts for the key, if any.
	App string
	// Namespace, unless empty, is the only one that the key may be used in.
	Namespace string
}

// appClaims can be read by whoever holds the token.
type appClaims struct {
	App       string `json:"app"`
	Namespace string `json:"ns"`
	Expires   int64  `json:"exp"` // in Unix milliseconds
	// KeyID and KeyHash are those of an issued key.
	KeyID   string `json:"id,omitempty"`
	KeyHash []byte `json:"hash,omitempty"`
}

// adminPurpose ties a token to the admin key without showing its hash, from which a weak one could be guessed.
func (g *Gate) adminPurpose() string { return appTokenPurpose + " " + string(g.admin.Hash) }

// IssueAppToken returns a token that stands for the pass until it expires or its key stops being valid.
func (g *Gate) IssueAppToken(p Pass, expires time.Time) (string, error) {
	claims, purpose := appClaims{App: p.App, Namespace: p.Namespace, Expires: expires.UnixMilli()}, appTokenPurpose
	if p.Key == g.admin {
		purpose = g.adminPurpose()
	} else {
		claims.KeyID, claims.KeyHash = p.Key.ID, p.Key.Hash
	}
	payload, err := json.Marshal(claims)
	if err != nil {
		return "", err
	}
	token, err := g.sealer.Seal(purpose, payload)
	return appTokenPrefix + token, err
}

// CheckApp is Check for routes that also take app tokens.
func (g *Gate) CheckApp(ctx context.Context, secret string) (Pass, error) {
	key, notAKey := g.Check(ctx, secret)
	token, isToken := strings.CutPrefix(secret, appTokenPrefix)
	if notAKey == nil || !isToken {
		return Pass{Key: key}, notAKey
	}
	claims, byAdmin, err := g.openAppToken(token)
	switch {
	case err != nil:
	case g.Now().UnixMilli() >= claims.Expires:
		err = ErrTokenExpired
	case byAdmin:
		key = g.admin
	case claims.KeyID == "":
		key, err = g.Check(ctx, "")
	default:
		key, err = g.find(ctx, hash(claims.KeyHash), func() (string, error) { return claims.KeyID, nil })
	}
	if err != nil {
		return Pass{}, err
	}
	return Pass{key, claims.App, claims.Namespace}, nil
}

func (g *Gate) openAppToken(token string) (claims appClaims, byAdmin bool, err error) {
	payload, err := g.sealer.Open(appTokenPurpose, token)
	if byAdmin = errors.Is(err, seal.ErrForged) && g.admin != nil; byAdmin {
		payload, err = g.sealer.Open(g.adminPurpose(), token)
	}
	switch {
	case errors.Is(err, seal.ErrForged):
		err = errUnknownToken
	case err == nil:
		err = json.Unmarshal(payload, &claims)
	}
	return claims, byAdmin, err
}
