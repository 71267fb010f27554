package auth

import (
	"encoding/base64"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/millrace-streams/millrace/internal/fault"
)

func (f *frontend) appToken(t *testing.T, key *Key, life time.Duration) string {
	token, err := f.IssueAppToken(Pass{key, "com.example.app", "shop"}, time.Now().Add(life))
	require.NoError(t, err)
	return token
}

func TestAppTokenStandsForItsKeyOnEveryFrontend(t *testing.T) {
	a, b := twoFrontends(t)
	issued, secret := a.issue(t, Key{Scope: Scope{Ops: Read}})
	known, err := b.Check(t.Context(), secret)
	require.NoError(t, err)
	for onA, onB := range map[*Key]*Key{issued: known, a.admin: b.admin, a.anonymous: b.anonymous} {
		token := a.appToken(t, onA, time.Hour)
		pass, err := b.CheckApp(t.Context(), token)
		require.NoError(t, err)
		require.Equal(t, Pass{onB, "com.example.app", "shop"}, pass)
		require.ErrorIs(t, b.check(token), errUnknownKey, "it is no key")

		_, err = b.CheckApp(t.Context(), a.appToken(t, onA, 0))
		require.ErrorIs(t, err, ErrTokenExpired)

		content, err := base64.RawURLEncoding.DecodeString(strings.TrimPrefix(token, appTokenPrefix))
		require.NoError(t, err)
		require.NotContains(t, string(content), strings.TrimPrefix(secret, secretPrefix))
		require.NotContains(t, string(content), base64.StdEncoding.EncodeToString(a.admin.Hash))
	}
}

func TestAppTokenDiesWithItsKey(t *testing.T) {
	a, _ := twoFrontends(t)
	issued, _ := a.issue(t, Key{ID: "reused"})
	token := a.appToken(t, issued, time.Hour)
	require.NoError(t, a.Revoke(t.Context(), a.admin, issued.ID))
	a.issue(t, Key{ID: "reused"})
	_, err := a.CheckApp(t.Context(), token)
	require.ErrorIs(t, err, errRevoked)

	old, _ := a.issue(t, Key{ExpiresAt: time.Now()})
	_, err = a.CheckApp(t.Context(), a.appToken(t, old, time.Hour))
	require.ErrorIs(t, err, errExpired)

	for _, restarted := range []*Gate{NewGate(a.state, "another", false), NewGate(a.state, "", false)} {
		for _, key := range []*Key{a.admin, a.anonymous} {
			_, err := restarted.CheckApp(t.Context(), a.appToken(t, key, time.Hour))
			require.True(t, fault.Is(err, fault.Unauthenticated), "%v", err)
		}
	}
}

func TestAlteredAppTokenIsRefused(t *testing.T) {
	a, _ := twoFrontends(t)
	issued, _ := a.issue(t, Key{})
	tokens := []string{a.appToken(t, issued, time.Hour), a.appToken(t, a.admin, time.Hour), a.appToken(t, a.anonymous, time.Hour)}
	rapid.Check(t, func(t *rapid.T) {
		token := []byte(rapid.SampledFrom(tokens).Draw(t, "token"))
		token[rapid.IntRange(0, len(token)-1).Draw(t, "at")] ^= rapid.ByteMin(1).Draw(t, "bits")
		_, err := a.CheckApp(t.Context(), string(token))
		require.True(t, fault.Is(err, fault.Unauthenticated), "%v", err)
	})
}
