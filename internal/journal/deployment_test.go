package journal

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/test/testenv"
)

func TestARedisOfAnotherBucketIsRefused(t *testing.T) {
	s := newSite(t)
	s.open(AckJournal)
	empty := &site{T: t, redis: s.redis, store: newStore(t)}
	_, err := empty.tryOpen(s.redis.URL, AckJournal)
	require.ErrorContains(t, err, "belongs to another bucket")
	empty.openAt(testenv.StartRedis(t).URL, AckJournal)
	_, err = empty.tryOpen(s.redis.URL, AckJournal)
	require.ErrorContains(t, err, "belongs to another bucket")
}

func TestAnAddressThatChangesDuringALookHandsNothingOver(t *testing.T) {
	for name, key := range map[string]string{"another deployment": "millrace:deployment", "a copy": "millrace:instance"} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			proxy, other := testenv.NewProxy(t, s.redis.Addr), testenv.StartRedis(t)
			f := s.openAt("redis://"+proxy.Addr, AckJournal)
			_, err := f.Hold(t.Context(), state.SystemNamespace, time.Second)
			require.NoError(t, err)
			f.quiet()
			before, err := f.readHolder(t.Context())
			require.NoError(t, err)
			require.NoError(t, other.Client().Set(t.Context(), key, "theirs", 0).Err())

			trap, looked := proxy.HoldRequest(key), make(chan error, 1)
			go func() { looked <- f.look(t.Context()) }()
			trap.Wait()
			proxy.Retarget(other.Addr)
			require.ErrorIs(t, testenv.Receive(t, "the look", looked), errServerChanged)
			after, err := f.readHolder(t.Context())
			require.NoError(t, err)
			require.Equal(t, before, after)
			require.Equal(t, "theirs", other.Client().Get(t.Context(), key).Val())
		})
	}
}
