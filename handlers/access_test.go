package handlers

import (
	"net/http"
	"net/netip"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/millrace-streams/millrace/internal/auth"
	"github.com/millrace-streams/millrace/internal/stream"
)

func TestRouterRefusesARouteWithoutAClearRule(t *testing.T) {
	target := func(*Call) (stream.Ref, error) { return stream.Ref{}, nil }
	for _, route := range []Route{{}, {Public: true, Need: auth.Read}, {Public: true, Target: target}, {Need: auth.ListKeys, Target: target}} {
		require.Panics(t, func() { NewRouter(&Frontend{}, API{Routes: []Route{route}}) })
	}
}

func addressBehindProxies(peer string, forwarded ...string) string {
	r := &http.Request{RemoteAddr: peer, Header: http.Header{"X-Forwarded-For": forwarded}}
	return clientAddress(r, []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}).String()
}

func TestClientIsTheNearestHopThatIsNotTrusted(t *testing.T) {
	require.Equal(t, "10.0.0.1", addressBehindProxies("10.0.0.1:80"))
	require.Equal(t, "10.0.0.2", addressBehindProxies("10.0.0.1:80", "10.0.0.2"))
	require.Equal(t, "2001:db8::1", addressBehindProxies("[::ffff:10.0.0.1]:80", "[2001:db8::1]:4000"))
	require.Equal(t, "invalid IP", addressBehindProxies("10.0.0.1:80", "192.0.2.1, unknown"))
	rapid.Check(t, func(t *rapid.T) {
		client := rapid.SampledFrom([]string{"192.0.2.1", "192.0.2.1:55", "::ffff:192.0.2.1"}).Draw(t, "client")
		proxies := rapid.SliceOf(rapid.StringMatching(`10\.0\.0\.[1-9]`)).Draw(t, "proxies")
		hops := append([]string{rapid.String().Draw(t, "written by the client"), client}, proxies...)
		require.Equal(t, "192.0.2.1", addressBehindProxies("10.0.0.1:80", hops...))
		require.Equal(t, "192.0.2.1", addressBehindProxies("10.0.0.1:80", strings.Join(hops, ", ")))
	})
}

func FuzzForwardedFor(f *testing.F) {
	for _, seed := range []string{"", ",", "10.0.0.2", "192.0.2.9, 10.0.0.2", "[::1]:80", "fe80::1%x"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, header string) {
		require.NotEmpty(t, addressBehindProxies("10.0.0.1:80", header))
		require.Equal(t, "192.0.2.1", addressBehindProxies("192.0.2.1:80", header))
		require.Equal(t, "192.0.2.1", addressBehindProxies("10.0.0.1:80", header+",192.0.2.1"))
	})
}
