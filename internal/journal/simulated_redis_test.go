package journal

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

// simulatedServers is how many copies of Redis a schedule may make.
const simulatedServers = 8

// redisHost runs the real scripts. Each of its databases stands for one server, with a clock and an identity of the simulation's.
type redisHost struct {
	mu        sync.Mutex
	databases []*redis.Client
	patched   map[string]string // the digest of each script, or its source, to that of the patched one
}

// newRedisHost must be called outside the bubble. Its connections have no deadlines, which would go by the bubble's clock.
func newRedisHost(t *testing.T) *redisHost {
	server := testenv.StartRedis(t, "--appendonly", "no")
	h := &redisHost{patched: map[string]string{}}
	for db := range simulatedServers {
		client := redis.NewClient(&redis.Options{Addr: server.Addr, DB: db, Protocol: 2, PoolSize: 1, ReadTimeout: -2, WriteTimeout: -2, ConnMaxIdleTime: -1})
		t.Cleanup(func() { client.Close() })
		require.NoError(t, client.Ping(t.Context()).Err())
		h.databases = append(h.databases, client)
	}
	return h
}

// scriptPatch answers TIME and INFO from two more arguments. With no identity, nothing tells one server from another.
const scriptPatch = `local simulatedTime, simulatedID = table.remove(ARGV), table.remove(ARGV)
local function simulated(real)
  return function(command, ...)
    if command == 'TIME' then return { 0, simulatedTime } end
    if command == 'PEXPIREAT' then return 1 end
    if command == 'INFO' then return simulatedID == '' and { err = 'ERR not allowed from script' } or 'role:master master_replid:' .. simulatedID end
    return real(command, ...)
  end
end
local redis = setmetatable({ call = simulated(redis.call), pcall = simulated(redis.pcall) }, { __index = redis })
`

func (h *redisHost) do(db int, args ...any) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.databases[db].Do(context.Background(), args...).Err()
}

func (h *redisHost) copyDatabase(from, to int) error {
	return errors.Join(h.do(to, "FLUSHDB"),
		h.do(from, "EVAL", `for _, key in ipairs(redis.call('KEYS', '*')) do redis.call('COPY', key, key, 'DB', ARGV[1]) end return 1`, 0, to))
}

// run sends commands together, and leaves each one's result in it.
func (h *redisHost) run(db int, identity string, cmds []redis.Cmder) (err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	ctx, client := context.Background(), h.databases[db]
	cmds = slices.DeleteFunc(slices.Clone(cmds), func(cmd redis.Cmder) bool { return cmd.Name() == "multi" || cmd.Name() == "exec" })
	pipe, sent := client.Pipeline(), slices.Clone(cmds)
	for i, cmd := range cmds {
		if script := fmt.Sprint(cmd.Args()[min(1, len(cmd.Args())-1)]); cmd.Name() == "eval" || cmd.Name() == "evalsha" && h.patched[script] != "" {
			if h.patched[script] == "" {
				h.patched[script] = client.ScriptLoad(ctx, scriptPatch+script).Val()
				h.patched[redis.NewScript(script).Hash()] = h.patched[script]
			}
			sent[i] = redis.NewCmd(ctx, slices.Concat([]any{"evalsha", h.patched[script]}, cmd.Args()[2:], []any{identity, time.Now().UnixMicro()})...)
		}
		_ = pipe.Process(ctx, sent[i]) // which only queues it
	}
	_, err = pipe.Exec(ctx)
	for i, cmd := range cmds {
		if sent[i] != cmd {
			cmd.(*redis.Cmd).SetVal(sent[i].(*redis.Cmd).Val())
			cmd.SetErr(sent[i].Err())
		}
	}
	return err
}

// redisLink takes the place of a client's connections.
type redisLink struct{ *simulatedFrontend }

func (redisLink) DialHook(next redis.DialHook) redis.DialHook { return next }

func (l redisLink) ProcessHook(redis.ProcessHook) redis.ProcessHook {
	return func(_ context.Context, cmd redis.Cmder) error { return l.send([]redis.Cmder{cmd}) }
}

func (l redisLink) ProcessPipelineHook(redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(_ context.Context, cmds []redis.Cmder) error { return l.send(cmds) }
}

func (l redisLink) send(cmds []redis.Cmder) error {
	if !l.travel(redisTrip) {
		return redis.ErrClosed
	}
	db, identity := l.server()
	err := l.host.run(db, identity, cmds)
	if l.travel(redisTrip); l.strikes(l.lossRate) {
		l.count(lostReplies)
		return io.ErrUnexpectedEOF
	}
	return err
}
