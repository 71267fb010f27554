package index

import (
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func TestRedisURLs(t *testing.T) {
	for raw, want := range map[string]struct {
		name string
		db   int
		tls  bool
	}{
		"redis://a":                            {name: "Redis at a:6379"},
		"rediss://u:p@[::1]:7/3?pool_size=9":   {"Redis at [::1]:7", 3, true},
		"unix://u:p@/run/redis.sock?db=2":      {"Redis at /run/redis.sock", 2, false},
		"redis+sentinel://a,b:1/main":          {name: `Redis "main" of the Sentinels at a:26379,b:1`},
		"rediss+sentinel://:p@a/main/4":        {`Redis "main" of the Sentinels at a:26379`, 4, true},
		"rediss+cluster://u:p,q@a,[::1]:2,c:3": {"Redis Cluster at a:6379,[::1]:2,c:3", 0, true},
	} {
		target, err := parseRedisURL(raw)
		require.NoError(t, err, raw)
		require.Equal(t, want.name, target.String())
		require.Equal(t, want.db, target.options.DB, raw)
		require.Equal(t, want.tls, target.options.TLSConfig != nil, raw)
	}
}

var wrongURLs = map[string]string{
	"a:6379":                            "scheme",
	"redis+ring://a":                    "scheme",
	"redis://a,b":                       "several hosts",
	"redis://a:b":                       "host or port",
	"redis+cluster://a,,b":              "host or port",
	"redis+cluster://a/1":               "only database 0",
	"redis+sentinel://a":                "lacks the name",
	"redis+sentinel://a/main/x":         "database is not a number",
	"redis://a?colour=red":              "parameter is unknown",
	"redis://a?tls_ca=f":                "need rediss",
	"rediss://a?tls_cert=f":             "need each other",
	"redis://a?sentinel_password=p":     "need +sentinel",
	"redis://u:100%@a":                  "percent-encoded",
	"redis+sentinel://u:12/34@a:1/main": "%2F",
}

func TestAWrongRedisURLNamesItsFault(t *testing.T) {
	for raw, fault := range wrongURLs {
		_, err := parseRedisURL(raw)
		require.ErrorContains(t, err, fault, raw)
	}
}

func TestAPasswordArrivesWholeAndReachesNoMessage(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		pieces := rapid.SampledFrom([]string{"SECRET", "7777", "/", "?", "#", "@", ":", "%", ",", "&", "=", " ", "[", "\n"})
		password := strings.Join(rapid.SliceOfN(pieces, 1, 6).Draw(t, "pieces"), "")
		scheme := rapid.SampledFrom([]string{"redis", "rediss+cluster", "redis+sentinel"}).Draw(t, "scheme")
		rest := "@host:1"
		if scheme == "redis+sentinel" {
			rest += "/main"
		}
		target, err := parseRedisURL(scheme + "://" + url.UserPassword("user", password).String() + rest)
		require.NoError(t, err)
		require.Equal(t, password, target.options.Password)

		for _, unescaped := range []string{scheme + "://user:" + password + rest, "redis+sentinel://host/main?sentinel_password=" + password} {
			if target, err = parseRedisURL(unescaped); err != nil {
				require.NotRegexp(t, "SECRET|7777", err.Error())
			} else {
				require.NotRegexp(t, "SECRET|7777", target.String())
			}
		}
	})
}

func FuzzRedisURL(f *testing.F) {
	f.Add("rediss+sentinel://u:p@a,b:1/main/2?sentinel_password=q&tls_ca=f")
	for raw := range wrongURLs {
		f.Add(raw)
	}
	f.Fuzz(func(t *testing.T, raw string) {
		if target, err := parseRedisURL(raw); err == nil {
			require.NotEmpty(t, target.addrs)
			require.True(t, target.topology == single || target.options.Network == "tcp")
		}
	})
}
