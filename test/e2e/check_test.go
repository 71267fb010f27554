package e2e

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

func TestCheckLeavesNothingAndDisturbsNobody(t *testing.T) {
	t.Parallel()
	c := testenv.StartCluster(t, 0, noUpkeep...)
	run, redis := commandsOnCluster(t, c.Redis, c.Bucket), c.Redis.Client()
	report := run(0, "check", "--anonymous", "--cache-size", "1MiB")
	require.Regexp(t, `(?s)runs every script. A read takes [\d.]+ ms.*express stream is answered once Redis.*A PUT takes [\d.]+ ms.*Neither holds a deployment`, report)
	require.NotContains(t, report, "warning:")
	require.Zero(t, redis.DBSize(t.Context()).Val())
	require.Empty(t, c.Bucket.Keys(t))

	f := c.AddFrontend()
	want := filled(t, f.Client, "orders", 2)
	keys, objects := redis.Keys(t.Context(), "millrace:{*").Val(), c.Bucket.Keys(t)
	require.Contains(t, run(0, "check"), "belong to one deployment")
	require.Contains(t, commandsOnCluster(t, testenv.StartRedis(t), c.Bucket)(0, "check"), "that this Redis has not served")
	require.Contains(t, commandsOnCluster(t, c.Redis, testenv.NewBucket(t))(1, "check"), "belongs to another bucket")
	require.ElementsMatch(t, keys, redis.Keys(t.Context(), "millrace:{*").Val())
	require.Equal(t, objects, c.Bucket.Keys(t))
	require.Equal(t, want, stream("orders").readAll(t, f.Client))
	require.NotRegexp(t, "level=(WARN|ERROR)", f.Output())
}

func TestCheckSaysWhatRedisWillDo(t *testing.T) {
	t.Parallel()
	bucket := testenv.NewBucket(t)
	for _, c := range []struct {
		setting, flags, says string
		status               int
	}{
		{"CONFIG SET appendfsync everysec", "", "ok: .*Express streams wait too, since this Redis is not known to sync", 0},
		{"CONFIG SET no-appendfsync-on-rewrite yes", "", "ok: .*Express streams wait too", 0},
		{"CONFIG SET appendfsync no", "--ack index", "warning: .*can lose the last second's appends", 0},
		{"SET millrace:replicated yes", "", "ok: .*has had a replica", 0},
		{"PING", "--ack journal", "ok: .*every append waits", 0},
		{"PING", "--upload-slots 0", "problem: .*--upload-slots", 1},
		{"CONFIG SET maxmemory 1", "", "problem: .*maxmemory", 1},
		{"CONFIG SET maxmemory-policy allkeys-lru", "", "problem: .*allkeys-lru", 1},
		{"CONFIG SET min-replicas-to-write 1", "", "problem: .*NOREPLICAS", 1},
		{"ACL SETUSER default -xtrim -hscan", "", `problem: .*\+hscan \+xtrim`, 1},
		{"ACL SETUSER default -publish", "", "warning: Pub/sub does not work", 0},
		{"ACL SETUSER default -pexpireat", "", "warning: .*rate limits", 0},
	} {
		t.Run(c.setting+" "+c.flags, func(t *testing.T) {
			t.Parallel()
			redis := testenv.StartRedis(t)
			var words []any
			for word := range strings.FieldsSeq(c.setting) {
				words = append(words, word)
			}
			require.NoError(t, redis.Client().Do(t.Context(), words...).Err())
			report := commandsOnCluster(t, redis, bucket)(c.status, "check", strings.Fields(c.flags)...)
			require.Regexp(t, c.says, report)
			require.Contains(t, report, "The bucket takes every operation")
			require.Empty(t, redis.Client().Keys(t.Context(), "*check*").Val())
		})
	}
}

func TestCheckSaysWhatTheBucketWillNotDo(t *testing.T) {
	t.Parallel()
	redis := testenv.StartRedis(t)
	refusing := func(matches func(*http.Request) bool) storeFront {
		return func(w http.ResponseWriter, r *http.Request, store http.Handler) {
			if matches(r) {
				testenv.RefuseS3(w, http.StatusForbidden, "AccessDenied")
			} else {
				store.ServeHTTP(w, r)
			}
		}
	}
	for says, front := range map[string]storeFront{
		"cannot be written and read":     refusing(func(r *http.Request) bool { return r.Method == http.MethodPut }),
		"space will never be freed":      refusing(func(r *http.Request) bool { return r.URL.Query().Has("delete") }),
		"does not give parts of objects": refusing(func(r *http.Request) bool { return r.Header.Get("Range") != "" }),
		"say that an object is missing":  refusing(func(r *http.Request) bool { return strings.HasSuffix(r.URL.Path, "/missing") }),
		"has 0 of the 5 objects that had": func(w http.ResponseWriter, r *http.Request, store http.Handler) {
			if r.URL.Query().Has("list-type") {
				fmt.Fprint(w, "<ListBucketResult></ListBucketResult>")
			} else {
				store.ServeHTTP(w, r)
			}
		},
	} {
		require.Regexp(t, "problem: .*"+says, commandsOnCluster(t, redis, testenv.NewBucket(t).Behind(t, front))(1, "check"))
	}

	bucket := testenv.NewBucket(t)
	rule := func(prefix string) types.LifecycleRule {
		return types.LifecycleRule{
			ID: aws.String("expire " + prefix), Status: types.ExpirationStatusEnabled,
			Filter: &types.LifecycleRuleFilter{Prefix: &prefix}, Expiration: &types.LifecycleExpiration{Days: aws.Int32(30)},
		}
	}
	_, err := bucket.Client().PutBucketLifecycleConfiguration(t.Context(), &s3.PutBucketLifecycleConfigurationInput{
		Bucket: &bucket.Name, LifecycleConfiguration: &types.BucketLifecycleConfiguration{Rules: []types.LifecycleRule{rule("logs/")}},
	})
	require.NoError(t, err)
	run := commandsOnCluster(t, redis, bucket)
	run(0, "check", "--s3-prefix", "events")
	for _, prefix := range []string{"", "logs/events"} {
		require.Contains(t, run(1, "check", "--s3-prefix", prefix), fmt.Sprintf("lifecycle rule %q", "expire logs/"))
	}
}

func TestCheckTriesADataDirectory(t *testing.T) {
	t.Parallel()
	require.Contains(t, commandsWith(t, nil)(0, "check"), "A synced write takes")
	running := testenv.StartEmbedded(t)
	commandsWith(t, nil, "--data-dir", running.DataDir)(0, "check")
	file := filepath.Join(t.TempDir(), "file")
	require.NoError(t, os.WriteFile(file, nil, 0o600))
	require.Contains(t, commandsWith(t, nil, "--data-dir", file)(1, "check"), "not a directory")
}
