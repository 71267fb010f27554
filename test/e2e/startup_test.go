package e2e

import (
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

func requireNoStart(t *testing.T, cause string, env []string, flags ...string) string {
	t.Helper()
	code, output := testenv.FailToStart(t, env, flags...)
	require.Equal(t, 1, code, output)
	require.Regexp(t, "(?i)"+cause, output)
	require.NotContains(t, output, "goroutine ", "a message, not a stack trace")
	return output
}

func TestWrongClusterSettingStopsTheStart(t *testing.T) {
	t.Parallel()
	redis, bucket := testenv.StartRedis(t), testenv.NewBucket(t)
	locked := testenv.StartRedis(t, "--requirepass", "right")
	evicting := testenv.StartRedis(t, "--maxmemory-policy", "allkeys-lru")
	dead := testenv.ReserveAddr(t)
	const secret = "hunter2"

	type flags = map[string]string // an empty value leaves the flag out
	working := flags{
		"--redis-url": redis.URL, "--s3-bucket": bucket.Name, "--s3-endpoint": bucket.Endpoint,
		"--admin-key": testenv.AdminKey, "--backend-timeout": "3s",
	}
	for name, c := range map[string]struct {
		flags flags
		env   []string
		cause string
	}{
		"Redis without a bucket":  {flags: flags{"--s3-bucket": ""}, cause: "--s3-bucket"},
		"a bucket without Redis":  {flags: flags{"--redis-url": ""}, cause: "--redis-url"},
		"only an S3 endpoint":     {flags: flags{"--redis-url": "", "--s3-bucket": ""}, cause: "--s3-bucket|--redis-url"},
		"no admin key":            {flags: flags{"--admin-key": ""}, cause: "--admin-key"},
		"no such bucket":          {flags: flags{"--s3-bucket": "absent"}, cause: "absent.*does not exist"},
		"S3 is down":              {flags: flags{"--s3-endpoint": "http://" + dead}, cause: "S3.*" + dead},
		"S3 endpoint is no URL":   {flags: flags{"--s3-endpoint": bucket.Addr()}, cause: "endpoint.*URL"},
		"wrong S3 secret":         {env: []string{"AWS_SECRET_ACCESS_KEY=" + secret}, cause: "credentials"},
		"unknown S3 key":          {env: []string{"AWS_ACCESS_KEY_ID=nobody"}, cause: "credentials"},
		"no S3 credentials":       {env: []string{"AWS_ACCESS_KEY_ID=", "AWS_SECRET_ACCESS_KEY="}, cause: "credentials"},
		"Redis is down":           {flags: flags{"--redis-url": "redis://" + dead}, cause: "Redis.*" + dead},
		"Redis URL has no scheme": {flags: flags{"--redis-url": redis.Addr}, cause: "Redis.URL"},
		"Redis URL is malformed":  {flags: flags{"--redis-url": "redis://:" + secret + "@127.0.0.1:port"}, cause: "Redis.URL"},
		"wrong Redis password":    {flags: flags{"--redis-url": "redis://:" + secret + "@" + locked.Addr}, cause: "Redis.*password"},
		"no Redis password":       {flags: flags{"--redis-url": locked.URL}, cause: "Redis.*auth"},
		"Redis evicts":            {flags: flags{"--redis-url": evicting.URL}, cause: "allkeys-lru"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			settings := maps.Clone(working)
			maps.Copy(settings, c.flags)
			var args []string
			for flag, value := range settings {
				if value != "" {
					args = append(args, flag, value)
				}
			}
			require.NotContains(t, requireNoStart(t, c.cause, append(bucket.Env(), c.env...), args...), secret)
		})
	}
}

func TestWrongEmbeddedSettingStopsTheStart(t *testing.T) {
	t.Parallel()
	running := testenv.StartEmbedded(t)
	s := createStream(t, running.Client, "kept")
	file := filepath.Join(t.TempDir(), "file")
	require.NoError(t, os.WriteFile(file, nil, 0o600))

	requireNoStart(t, regexp.QuoteMeta(running.DataDir)+".*in use", nil, "--data-dir", running.DataDir)
	requireNoStart(t, regexp.QuoteMeta(file), nil, "--data-dir", file)
	requireNoStart(t, running.Addr+".*in use", nil, "--listen", running.Addr)
	require.Equal(t, 1, s.append(t, running.Client, "1"), "the running server is unharmed")
}

func TestMalformedFlagStopsTheStart(t *testing.T) {
	t.Parallel()
	for _, flag := range []string{
		"--cache-size=lots", "--long-poll-timeout=soon", "--backend-timeout=0s", "--upload-slots=0", "--no-such-flag=1",
	} {
		code, output := testenv.FailToStart(t, nil, flag)
		require.Positive(t, code, flag)
		require.Contains(t, output, regexp.MustCompile(`^[^=]*`).FindString(flag))
	}
}

func TestClusterIsConfiguredByVariablesAlone(t *testing.T) {
	t.Parallel()
	bucket := testenv.NewBucket(t)
	server := testenv.StartServer(t, append(bucket.Env(),
		"MILLRACE_LISTEN=127.0.0.1:0",
		"MILLRACE_REDIS_URL="+testenv.StartRedis(t).URL,
		"MILLRACE_S3_ENDPOINT="+bucket.Endpoint,
		"MILLRACE_S3_BUCKET="+bucket.Name,
		"MILLRACE_S3_PREFIX=team/prod",
		"MILLRACE_ADMIN_KEY="+testenv.AdminKey,
	))
	c := server.WithKey(testenv.AdminKey)
	createStream(t, c, "orders").append(t, c, tooLargeForInline)

	require.NotEmpty(t, segments(t, bucket))
	for _, key := range bucket.Keys(t) {
		require.Regexp(t, "^team/prod/", key)
	}
	require.NotContains(t, server.Output(), testenv.AdminKey)
}

func TestProfilesAreServedOnlyOnTheirOwnAddress(t *testing.T) {
	t.Parallel()
	addr := testenv.ReserveAddr(t)
	server := testenv.StartEmbedded(t, "--pprof-listen", addr)
	testenv.NewClient(t, "http://"+addr, "").Do(t, http.MethodGet, "/debug/pprof/heap", "").Require(t, http.StatusOK)
	server.Do(t, http.MethodGet, "/debug/pprof/heap", "").Require(t, http.StatusNotFound)
}
