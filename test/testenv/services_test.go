package testenv

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestMain(m *testing.M) { Main(m) }

func TestRedisKeepsWritesAcrossAKill(t *testing.T) {
	t.Parallel()
	r := StartRedis(t)
	require.NoError(t, r.Client().Set(t.Context(), "key", "value", 0).Err())
	r.Pause()
	r.Resume()
	r.Restart()
	require.Equal(t, "value", r.Client().Get(t.Context(), "key").Val())
}

func TestBucketOnAPrivateMinIOSurvivesAKill(t *testing.T) {
	t.Parallel()
	m := StartMinIO(t)
	b := m.NewBucket(t)
	b.Put(t, "kept", []byte("data"))
	b.Put(t, "deleted", nil)
	b.Delete(t, "deleted")
	m.Restart()
	require.Equal(t, []string{"kept"}, b.Keys(t))
	require.Equal(t, "data", string(b.Get(t, "kept")))
}
