package auth

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/ratelimit"
	"github.com/millrace-streams/millrace/test/testenv"
)

// frontend is a gate whose calls to the index are counted, and can be made to fail.
type frontend struct {
	*Gate
	index.Index
	calls atomic.Int64
	down  atomic.Bool
}

func (f *frontend) Read(ctx context.Context, namespace string, q index.Query) (index.Snapshot, error) {
	if f.calls.Add(1); f.down.Load() {
		return index.Snapshot{}, errors.New("down")
	}
	return f.Index.Read(ctx, namespace, q)
}

func (f *frontend) Commit(ctx context.Context, namespace string, txns []index.Txn) (index.Result, error) {
	f.calls.Add(1)
	return f.Index.Commit(ctx, namespace, txns)
}

// twoFrontends do not poll by themselves.
func twoFrontends(t *testing.T) (a, b *frontend) {
	ix, err := index.OpenEmbedded(filepath.Join(t.TempDir(), "index.db"))
	require.NoError(t, err)
	t.Cleanup(func() { ix.Close() })
	a, b = &frontend{Index: ix}, &frontend{Index: ix}
	for _, f := range []*frontend{a, b} {
		f.Gate = NewGate(state.New(f, 1<<20, testenv.Patience), "admin", true)
	}
	return a, b
}

func (f *frontend) issue(t *testing.T, key Key) (*Key, string) {
	issued, secret, err := f.Issue(f.admin, key)
	require.NoError(t, err)
	return issued, secret
}

func (f *frontend) check(secret string) error {
	_, err := f.Check(context.Background(), secret)
	return err
}

// age makes the policy as old as if d had passed.
func (f *frontend) age(d time.Duration) {
	p := *f.policy.Load()
	p.asOf = p.asOf.Add(-d)
	f.policy.Store(&p)
}

func TestNoSecretCostsAnIndexCallForEachUse(t *testing.T) {
	a, b := twoFrontends(t)
	_, valid := a.issue(t, Key{})
	doomed, revoked := a.issue(t, Key{})
	require.NoError(t, a.Revoke(t.Context(), a.admin, doomed.ID))
	require.NoError(t, b.check(valid), "a new key works everywhere at once")
	require.ErrorIs(t, b.check(revoked), errRevoked)

	b.age(-time.Hour)
	before := b.calls.Load()
	for range 1000 {
		require.NoError(t, errors.Join(b.check(valid), b.check(""), b.check("admin")))
		require.ErrorIs(t, b.check(revoked), errRevoked)
		require.ErrorIs(t, b.check(valid[:10]+rand.Text()+valid[36:]), errUnknownKey)
	}
	require.Equal(t, before, b.calls.Load())
}

func TestRevocationReachesOtherFrontends(t *testing.T) {
	for name, pass := range map[string]func(*frontend){
		"by a poll":      func(f *frontend) { f.poll(context.Background()) },
		"without a poll": func(f *frontend) { f.age(trustFor) },
	} {
		t.Run(name, func(t *testing.T) {
			a, b := twoFrontends(t)
			_, old := a.issue(t, Key{ID: "reused"})
			require.NoError(t, errors.Join(a.check(old), b.check(old)))
			require.NoError(t, a.Revoke(t.Context(), a.admin, "reused"))
			require.ErrorIs(t, a.check(old), errRevoked)
			_, successor := a.issue(t, Key{ID: "reused"})
			pass(b)
			require.ErrorIs(t, b.check(old), errRevoked)
			require.NoError(t, b.check(successor))
		})
	}
}

func TestPollEndsOnlyTheReadsOfKeysThatLapsed(t *testing.T) {
	a, b := twoFrontends(t)
	causes := map[string]error{}
	watch := func(name string, key *Key) func() { return b.Watch(key, func(err error) { causes[name] = err }) }
	kept, secret := a.issue(t, Key{})
	revoked, _ := a.issue(t, Key{})
	expired, _ := a.issue(t, Key{ExpiresAt: time.Now()})
	stops := []func(){watch("kept", kept), watch("revoked", revoked), watch("expired", expired), watch("admin", b.admin)}
	watch("stopped", revoked)()
	require.NoError(t, a.Revoke(t.Context(), a.admin, revoked.ID))
	b.poll(t.Context())
	require.Equal(t, map[string]error{"revoked": errRevoked, "expired": errExpired}, causes)

	b.down.Store(true)
	b.poll(t.Context())
	b.age(trustFor)
	require.True(t, fault.Is(causes["kept"], fault.Unavailable), "a key that cannot be confirmed")
	require.True(t, fault.Is(b.check(secret), fault.Unavailable))
	require.NoError(t, errors.Join(causes["admin"], b.check("admin")))
	for _, stop := range stops {
		stop()
	}
	require.Empty(t, b.watched)
}

func TestKeyCannotIssueMoreThanItHas(t *testing.T) {
	a, _ := twoFrontends(t)
	expiry, office := time.Now().Add(time.Hour), []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}
	team := Names{ParsePattern("team-*")}
	by, _ := a.issue(t, Key{Scope: Scope{IssueKey | ListKeys | Read, team, team, team}, Plan: "free", ExpiresAt: expiry, Networks: office})
	for name, wider := range map[string]Key{
		"id":         {ID: "other"},
		"operations": {ID: "team-x", Scope: Scope{Ops: Read | Append}},
		"streams":    {ID: "team-x", Scope: Scope{Streams: Names{ParsePattern("team*")}}},
		"namespaces": {ID: "team-x", Scope: Scope{Namespaces: Every}},
		"keys":       {ID: "team-x", Scope: Scope{Keys: Every}},
		"expiry":     {ID: "team-x", ExpiresAt: expiry.Add(time.Second)},
		"plan":       {ID: "team-x", Plan: "pro"},
		"networks":   {ID: "team-x", Networks: []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0")}},
	} {
		_, _, err := a.Issue(by, wider)
		require.True(t, fault.Is(err, fault.Forbidden), "%s: %v", name, err)
	}
	heir, _, err := a.Issue(by, Key{ID: "team-x", Scope: Scope{Ops: Read, Streams: Names{ParsePattern("team-a*")}}})
	require.NoError(t, err)
	require.Equal(t, []any{expiry, by.Plan, office}, []any{heir.ExpiresAt, heir.Plan, heir.Networks})
	listed, _, err := a.Keys(t.Context(), by, "", "", 10)
	require.NoError(t, err)
	require.Len(t, listed, 1)
	_, _, err = a.Issue(by, Key{ID: "team-x"})
	require.True(t, fault.Is(err, fault.Conflict))
}

func TestEachNumberComesFromTheNarrowestLimit(t *testing.T) {
	a, b := twoFrontends(t)
	key, _ := a.issue(t, Key{Plan: "free"})
	for subject, limit := range map[Subject]ratelimit.Limit{
		{Namespace: "n"}:              {Requests: 1, Events: 10},
		{Namespace: "n", Stream: "s"}: {Requests: 2, Events: 20},
		{Key: key.ID}:                 {Requests: 3},
	} {
		require.NoError(t, a.SetLimits(t.Context(), subject, ratelimit.Limits{Publish: limit}))
	}
	require.NoError(t, b.check(""))
	publishing := func(key *Key, namespace, stream string) [2]int {
		limit := b.Limit(key, ratelimit.Publish, namespace, stream)
		return [2]int{limit.Requests, limit.Events}
	}
	require.Equal(t, [2]int{3, 20}, publishing(key, "n", "s"))
	require.Equal(t, [2]int{3, 10}, publishing(key, "n", "other"))
	require.Equal(t, [2]int{3, 6000}, publishing(key, "other", "s"))
	require.Equal(t, [2]int{2, 20}, publishing(b.anonymous, "n", "s"))
	require.Equal(t, ratelimit.Limit{Requests: 120, Events: 12000}, b.Limit(key, ratelimit.Consume, "n", "s"))
	require.Equal(t, ratelimit.NoLimit, b.Limit(b.admin, ratelimit.Publish, "n", "s"))
}

func TestCustomLimitsAreBoundedAndGoWithTheirKey(t *testing.T) {
	a, _ := twoFrontends(t)
	key, _ := a.issue(t, Key{})
	set := func(s Subject) error {
		return a.SetLimits(t.Context(), s, ratelimit.Limits{Publish: ratelimit.NoLimit})
	}
	require.NoError(t, a.state.Update(state.SystemNamespace, func(tx *state.Tx) error {
		for i := range maxCustomLimits - 1 {
			s := Subject{Namespace: strconv.Itoa(i)}
			if err := state.Put(tx, s.indexKey(), customLimit{Version: 1, Subject: s}); err != nil {
				return err
			}
		}
		return restamp(tx, maxCustomLimits-1)
	}))
	require.NoError(t, errors.Join(set(Subject{Key: key.ID}), set(Subject{Key: key.ID})))
	require.True(t, fault.Is(set(Subject{Namespace: "more"}), fault.Conflict))
	require.NoError(t, errors.Join(a.Revoke(t.Context(), a.admin, key.ID), set(Subject{Namespace: "more"})))
	all, err := a.CustomLimits(t.Context())
	require.NoError(t, err)
	require.Len(t, all, maxCustomLimits)
	require.NotContains(t, all, Subject{Key: key.ID})
}

func TestVersion1StillOpensAndANewerOneIsRefused(t *testing.T) {
	a, _ := twoFrontends(t)
	store := func(file, indexKey string, version int) string {
		golden, err := os.ReadFile("testdata/" + file)
		require.NoError(t, err)
		require.NoError(t, a.state.Update(state.SystemNamespace, func(tx *state.Tx) error {
			tx.Put(indexKey, []byte(strings.Replace(string(golden), `"v":1`, `"v":`+strconv.Itoa(version), 1)))
			return restamp(tx, 1)
		}))
		return string(golden)
	}
	golden := store("key_version1.json", "Kkey_1", 1)
	key, err := a.Key(t.Context(), a.admin, "key_1")
	require.NoError(t, err)
	require.Equal(t, []string{"stream:publish"}, key.Scope.Ops.Permissions())
	require.NoError(t, errors.Join(key.AllowOn(Append, "team", "logs-1"), key.AllowFrom(netip.MustParseAddr("10.1.2.3"))))
	again, err := json.Marshal(key)
	require.NoError(t, err)
	require.JSONEq(t, golden, string(again))
	require.Equal(t, Op(1<<19), ManageLimits, "stored keys hold the bits")

	store("limit_version1.json", "Qteam/orders", 1)
	limits, err := a.CustomLimits(t.Context())
	require.NoError(t, err)
	require.Equal(t, map[Subject]ratelimit.Limits{{Namespace: "team", Stream: "orders"}: {
		Publish: ratelimit.Limit{Requests: 5, Events: 50}, Consume: ratelimit.Limit{Events: 7},
	}}, limits)

	store("key_version1.json", "Kkey_1", 2)
	_, err = a.Key(t.Context(), a.admin, "key_1")
	require.ErrorIs(t, err, index.ErrNewerFormat)
	store("limit_version1.json", "Qteam/orders", 2)
	_, err = a.CustomLimits(t.Context())
	require.ErrorIs(t, err, index.ErrNewerFormat)
}
