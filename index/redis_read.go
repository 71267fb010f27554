package index

import (
	"context"
	"errors"
	"slices"
	"strconv"

	"github.com/redis/go-redis/v9"
)

// redisRead holds the commands that answer one query.
type redisRead struct {
	commit         *redis.Cmd
	values         *redis.SliceCmd
	extents, scans []*redis.StringSliceCmd
}

// Read implements Index.
func (r *Redis) Read(ctx context.Context, namespace string, q Query) (Snapshot, error) {
	return r.ReadIn(ctx, namespace, Fence{}, q)
}

// ReadIn is Read under a fence.
func (r *Redis) ReadIn(ctx context.Context, namespace string, f Fence, q Query) (Snapshot, error) {
	if err := checkNamespace(namespace); err != nil {
		return Snapshot{}, err
	}
	var read redisRead
	err := persist(ctx, func() error {
		pipe := r.client.TxPipeline()
		read = queueRead(ctx, pipe, r.keys(namespace), f, q)
		_, err := pipe.Exec(ctx)
		if redis.HasErrorPrefix(err, "EXECABORT") {
			read, err = r.readBetweenCommits(ctx, r.keys(namespace), f, q)
		}
		return err
	})
	if err != nil {
		return Snapshot{}, classify(err)
	}
	s, err := read.snapshot(q)
	s.History = f.History
	return s, err
}

// readBetweenCommits does without MULTI, in which a full Redis refuses even reads. Equal commit
// numbers before and after show that it saw one state. Its errors also name their cause, as EXECABORT does not.
func (r *Redis) readBetweenCommits(ctx context.Context, k redisKeys, f Fence, q Query) (redisRead, error) {
	pipe := r.client.Pipeline()
	read := queueRead(ctx, pipe, k, f, q)
	after := queueCommitNumber(ctx, pipe, k, f)
	_, err := pipe.Exec(ctx)
	if err == nil && read.commit.Val() != after.Val() {
		err = errors.New("a commit came in the middle of a read")
	}
	return read, err
}

var commitNumberSource = fenceSource + "return commit"

// queueCommitNumber also checks the fence. It sends the script whole, because a pipeline cannot load a missing one.
func queueCommitNumber(ctx context.Context, pipe redis.Pipeliner, k redisKeys, f Fence) *redis.Cmd {
	return pipe.Eval(ctx, commitNumberSource, []string{k.meta}, f.History, f.Seen)
}

func queueRead(ctx context.Context, pipe redis.Pipeliner, k redisKeys, f Fence, q Query) redisRead {
	read := redisRead{commit: queueCommitNumber(ctx, pipe, k, f)}
	fields := slices.Clip(q.Keys)
	for _, log := range q.Logs {
		fields = append(fields, logKey(log))
	}
	if len(fields) > 0 {
		read.values = pipe.HMGet(ctx, k.values, fields...)
	}
	for _, e := range q.Extents {
		from, to := e.bounds()
		by := &redis.ZRangeBy{Min: "[" + string(from), Max: "(" + string(to), Count: int64(e.Limit)}
		if e.Reverse {
			read.extents = append(read.extents, pipe.ZRevRangeByLex(ctx, k.extents, by))
		} else {
			read.extents = append(read.extents, pipe.ZRangeByLex(ctx, k.extents, by))
		}
	}
	for _, s := range q.Scans {
		from, to := s.bounds()
		read.scans = append(read.scans, pipe.ZRangeByLex(ctx, k.listed, &redis.ZRangeBy{Min: "[" + from, Max: "(" + to, Count: int64(s.Limit)}))
	}
	return read
}

func (read redisRead) snapshot(q Query) (s Snapshot, err error) {
	if s.Commit, err = read.commit.Uint64(); err != nil {
		return s, err
	}
	for i := range len(q.Keys) + len(q.Logs) {
		var value []byte
		if text, ok := read.values.Val()[i].(string); ok {
			value = []byte(text)
		}
		if i < len(q.Keys) {
			s.Values = append(s.Values, value)
			continue
		}
		log, err := decodeLog(value)
		if err != nil {
			return s, err
		}
		s.Logs = append(s.Logs, log)
	}
	for r, cmd := range read.extents {
		extents := make([]Extent, len(cmd.Val()))
		for i, member := range cmd.Val() {
			if extents[i], err = q.Extents[r].decode([]byte(member)); err != nil {
				return s, err
			}
		}
		s.Extents = append(s.Extents, extents)
	}
	for _, cmd := range read.scans {
		s.Scans = append(s.Scans, cmd.Val())
	}
	return s, nil
}

// Changes implements Index.
func (r *Redis) Changes(ctx context.Context, namespace string, after uint64, limit int) ([]Change, error) {
	if err := checkNamespace(namespace); err != nil || limit <= 0 {
		return nil, err
	}
	var entries []redis.XMessage
	err := persist(ctx, func() (err error) {
		entries, err = r.client.XRangeN(ctx, r.keys(namespace).changes, strconv.FormatUint(after+1, 10), "+", int64(limit)).Result()
		return err
	})
	if err != nil {
		return nil, err
	}
	changes := make([]Change, len(entries))
	for i, entry := range entries {
		stored, _ := entry.Values["c"].(string)
		if changes[i], err = DecodeChange([]byte(stored)); err != nil {
			return nil, err
		}
	}
	return changes, nil
}
