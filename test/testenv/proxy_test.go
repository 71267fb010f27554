package testenv

import (
	"fmt"
	"syscall"
	"testing"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"
)

// proxiedRedis returns a proxy, a client that goes through it and never retries, and a direct client.
func proxiedRedis(t *testing.T, protocol int) (p *Proxy, through, direct *redis.Client) {
	r := StartRedis(t)
	p = NewProxy(t, r.Addr)
	through = redis.NewClient(&redis.Options{
		Addr: p.Addr, Protocol: protocol, MaxRetries: -1, DialerRetries: 1, ReadTimeout: Patience,
	})
	t.Cleanup(func() { through.Close() })
	return p, through, r.Client()
}

func TestTrapsStopAnExchangeOnEitherSideOfTheTarget(t *testing.T) {
	t.Parallel()
	p, through, direct := proxiedRedis(t, 3)
	request, reply := p.HoldRequest("counter"), p.HoldReply("counter")
	result := make(chan error, 1)
	go func() { result <- through.Incr(t.Context(), "counter").Err() }()

	request.Wait()
	require.ErrorIs(t, direct.Get(t.Context(), "counter").Err(), redis.Nil)
	request.Release()
	require.Equal(t, ":1\r\n", string(reply.Wait()))
	reply.Drop()
	require.Error(t, Receive(t, "the client's error", result))
	require.EqualValues(t, 2, through.Incr(t.Context(), "counter").Val(), "a trap springs once")
}

func TestTrapMatchesOnlyBytesThatEndInTheNewRead(t *testing.T) {
	t.Parallel()
	p := &Proxy{t: t}
	trap := p.HoldRequest("needle")
	stale, _ := p.takeTraps([]byte("needle, hay"), len("needle"))
	require.Nil(t, stale)
	spanning, _ := p.takeTraps([]byte("needle, hay"), len("needl"))
	require.Same(t, trap, spanning)
}

func TestProxyRefusesUntilHealed(t *testing.T) {
	t.Parallel()
	p, through, _ := proxiedRedis(t, 3)
	p.Refuse()
	require.ErrorIs(t, through.Ping(t.Context()).Err(), syscall.ECONNREFUSED)
	p.Heal()
	require.NoError(t, through.Ping(t.Context()).Err())
}

func TestProxyDropsMessagesAndKeepsTheSubscription(t *testing.T) {
	t.Parallel()
	for _, protocol := range []int{2, 3} {
		t.Run(fmt.Sprint("RESP", protocol), func(t *testing.T) {
			p, through, direct := proxiedRedis(t, protocol)
			subscription := through.Subscribe(t.Context(), "news")
			defer subscription.Close()
			_, err := subscription.Receive(t.Context())
			require.NoError(t, err)

			p.DropMessages()
			require.NoError(t, direct.Publish(t.Context(), "news", make([]byte, 3*linkBufferSize)).Err())
			WaitFor(t, "the message to be dropped", func() bool { return p.DroppedMessages() == 1 })
			p.Heal()
			require.NoError(t, direct.Publish(t.Context(), "news", "second").Err())
			message, err := subscription.ReceiveMessage(t.Context())
			require.NoError(t, err)
			require.Equal(t, "second", message.Payload)
		})
	}
}
