package admin

import (
	"encoding/json"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/fault"
)

var requestTime = time.Date(2026, 1, 2, 3, 4, 5, 0, time.UTC)

func TestEveryBadFieldOfAKeyIsNamed(t *testing.T) {
	fine := []string{"stream:publish"}
	for _, c := range []struct {
		request keyRequest
		fields  []string
	}{
		{keyRequest{}, []string{"permissions"}},
		{keyRequest{Permissions: []string{"stream:consume", "publish"}, Plan: "gold", Namespace: "_system"}, []string{"permissions[1]", "namespace", "plan"}},
		{keyRequest{Permissions: fine, Streams: []string{}}, []string{"streams"}},
		{keyRequest{Permissions: fine, Streams: []string{"*", "", "a*b", "a*", "a\n"}}, []string{"streams[1]", "streams[2]", "streams[4]"}},
		{keyRequest{Permissions: fine, Streams: slices.Repeat([]string{"a"}, maxEntries+1)}, []string{"streams"}},
		{keyRequest{Permissions: fine, IPAllowlist: []string{"::1", "localhost", "10.0.0.0/33"}}, []string{"ip_allowlist[1]", "ip_allowlist[2]"}},
		{keyRequest{Permissions: fine, ExpiresAt: new("2030-01-01T00:00:00")}, []string{"expires_at"}},
		{keyRequest{Permissions: fine, ExpiresAt: new("2026-01-02T04:00:00+02:00")}, []string{"expires_at"}},
		{keyRequest{Permissions: fine, ExpiresAt: new("9999-12-31T23:59:59-02:00")}, []string{"expires_at"}},
	} {
		_, err := c.request.key("millrace", requestTime)
		problems, _ := errors.AsType[handlers.Problems](err)
		var fields []string
		for _, p := range problems {
			fields = append(fields, p.Field)
		}
		require.Equal(t, c.fields, fields)
	}
}

func FuzzKeyRequest(f *testing.F) {
	f.Add(`{"permissions":["stream:manage"],"streams":["a","b*"],"namespace":"n","plan":"pro","expires_at":"2030-01-01T00:00:00Z","ip_allowlist":["::1"]}`)
	f.Add(`{"permissions":null,"streams":[null]}`)
	f.Fuzz(func(t *testing.T, body string) {
		var request keyRequest
		if handlers.DecodeJSON([]byte(body), &request) != nil {
			return
		}
		key, err := request.key("millrace", requestTime)
		if err != nil {
			require.True(t, fault.Is(err, fault.Invalid))
			return
		}
		_, err = json.Marshal(key)
		require.NoError(t, err)
		require.ElementsMatch(t, slices.Compact(slices.Sorted(slices.Values(request.Permissions))), describeKey(&key).Permissions)
	})
}
