package index

import (
	"context"
	"errors"
	"fmt"
	"regexp"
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
	s, _, err := r.ReadIn(ctx, namespace, Fence{}, q)
	return s, err
}

// ReadIn is Read under a fence.
func (r *Redis) ReadIn(ctx context.Context, namespace string, f Fence, q Query) (Snapshot, Head, error) {
	if err := checkNamespace(namespace); err != nil {
		return Snapshot{}, Head{}, err
	}
	var read redisRead
	err := persist(ctx, func() error {
		pipe := r.client.TxPipeline()
		read = queueRead(ctx, pipe, r.keys(namespace), f, q)
		_, err := pipe.Exec(ctx)
		if redis.HasErrorPrefix(err, "EXECABORT") {
			for err = errSplitRead; errors.Is(err, errSplitRead); {
				read, err = r.readBetweenCommits(ctx, r.keys(namespace), f, q)
			}
		}
		return err
	})
	if err != nil {
		return Snapshot{}, Head{}, classify(err)
	}
	form, reply := splitLayout(read.commit)
	head := decodeHead(f.History, reply[0])
	s, err := read.snapshot(q, form)
	s.History, s.Commit = f.History, head.Last.Commit
	return s, head, err
}

var errSplitRead = errors.New("a commit came in the middle of a read")

// readBetweenCommits does without MULTI, in which a full Redis refuses even reads. Equal commit
// numbers before and after show that it saw one state. Its errors also name their cause, as EXECABORT does not.
func (r *Redis) readBetweenCommits(ctx context.Context, k redisKeys, f Fence, q Query) (redisRead, error) {
	pipe := r.client.Pipeline()
	read := queueRead(ctx, pipe, k, f, q)
	after := queueCommitNumber(ctx, pipe, k, f)
	_, err := pipe.Exec(ctx)
	if err == nil && lastCommit(read.commit) != lastCommit(after) {
		err = errSplitRead
	}
	return read, err
}

var commitNumberSource = scriptComment.ReplaceAllString(fenceSource, "") + "return { isVersion1 and 1 or 0, head() }"

func lastCommit(cmd *redis.Cmd) Point {
	_, reply := splitLayout(cmd)
	return decodeHead(0, reply[0]).Last
}

var scriptComment = regexp.MustCompile(`(?m)^--.*\n`)

// queueCommitNumber also checks the fence. It sends the script whole, because a pipeline cannot load a missing one.
func queueCommitNumber(ctx context.Context, pipe redis.Pipeliner, k redisKeys, f Fence) *redis.Cmd {
	return pipe.Eval(ctx, commitNumberSource, k.shared(), f.name(), f.proof())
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

func (read redisRead) snapshot(q Query, form layout) (s Snapshot, err error) {
	stored := func(i int) []byte {
		if text, ok := read.values.Val()[i].(string); ok {
			return []byte(text)
		}
		return nil
	}
	s.Values, s.Logs = slices.Grow(s.Values, len(q.Keys)), slices.Grow(s.Logs, len(q.Logs))
	for i, key := range q.Keys {
		value, err := form.value(key, stored(i))
		if err != nil {
			return s, err
		}
		s.Values = append(s.Values, value)
	}
	for i, number := range q.Logs {
		log, err := form.log(logKey(number), stored(len(q.Keys)+i))
		if err != nil {
			return s, err
		}
		s.Logs = append(s.Logs, log)
	}
	for r, cmd := range read.extents {
		extents := make([]Extent, len(cmd.Val()))
		for i, member := range cmd.Val() {
			if extents[i], err = q.Extents[r].read(form, []byte(member)); err != nil {
				return s, err
			}
		}
		s.Extents = append(s.Extents, extents)
	}
	for _, cmd := range read.scans {
		s.Scans = append(s.Scans, cmd.Val())
	}
	return s, checkListed(q, s)
}

// checkListed finds a listed key that has no value, if the query asked for both. The list has no checksums of its own.
func checkListed(q Query, s Snapshot) error {
	for _, keys := range s.Scans {
		for i, key := range q.Keys {
			if _, isListed := slices.BinarySearch(keys, key); isListed && s.Values[i] == nil {
				return fmt.Errorf("%w: the key %.80q is listed, and has no value", ErrDamaged, key)
			}
		}
	}
	return nil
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
		if changes[i], err = checksummed.change([]byte(stored)); err != nil {
			return nil, err
		}
	}
	return changes, nil
}
