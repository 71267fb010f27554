package index

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"
)

// trialLife is how long the keys of a trial that was killed stay.
const trialLife = 10 * time.Minute

// Trial is what Try found of a Redis that can hold the index.
type Trial struct {
	// Server is its name and version.
	Server string
	// Read and Commit are the times that a few of each took.
	Read, Commit []time.Duration
	// Ahead is how far its clock is ahead of this machine's.
	Ahead time.Duration
	// Identified is as for a Standing.
	Identified bool
	// These are the failures of what a frontend can do without: pub/sub, and keys that expire.
	Notices, Expiry error
}

// Try takes a namespace of its own through every script, and removes it again. Frontends that use
// this Redis notice nothing. It is the only write that a Redis from ViewRedis may be asked for.
func (r *Redis) Try(ctx context.Context) (t Trial, err error) {
	if err := r.checkAbilities(ctx); err != nil {
		return t, err
	}
	info, err := r.client.Info(ctx, "server").Result()
	if err != nil {
		return t, err
	}
	if t.Server = "Redis " + infoField(info, "redis_version"); infoField(info, "valkey_version") != "" {
		t.Server = "Valkey " + infoField(info, "valkey_version")
	}
	// A frontend that heard of these commits would look for their namespace in the bucket.
	quiet := &Redis{client: r.client, topology: r.topology, channel: r.channel + ":check", writer: r.writer}
	name := "_check-" + r.writer
	k := r.keys(name)
	keys := append(k.withStamps(), k.upkeep, k.writer)
	defer func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
		defer cancel()
		err = cmp.Or(err, r.client.Unlink(ctx, keys...).Err())
	}()
	f, err := quiet.tryRecovery(ctx, name)
	if err != nil {
		return t, fmt.Errorf("open a namespace: %w", err)
	}
	err = quiet.tryCommits(ctx, name, f, &t)
	for _, key := range keys {
		t.Expiry = cmp.Or(t.Expiry, r.client.PExpireAt(ctx, key, time.Now().Add(t.Ahead+trialLife)).Err())
	}
	if err == nil {
		t.Notices = r.tryNotices(ctx)
	}
	return t, err
}

func (r *Redis) tryRecovery(ctx context.Context, name string) (Fence, error) {
	lease, err := r.Recover(ctx, name, 0, trialLife)
	if err != nil || lease == nil {
		return Fence{}, cmp.Or(err, errors.New("the lease was not granted"))
	}
	lease.Token = "@check"
	if err := lease.Wipe(ctx); err != nil {
		return Fence{}, err
	}
	if err := lease.Load(ctx, []Write{{WritePut, []byte("Loaded"), []byte("x")}}); err != nil {
		return Fence{}, err
	}
	return Fence{History: 1, Token: lease.Token}, lease.Open(ctx, 1, 0, nil)
}

func (r *Redis) tryCommits(ctx context.Context, name string, f Fence, t *Trial) error {
	const commits, log = 5, 1
	standing, err := r.Standing(ctx, name)
	if err != nil {
		return err
	}
	t.Ahead, t.Identified = time.Until(standing.Time), standing.Identified()
	query := Query{
		Keys: []string{"Key"}, Logs: []uint64{log}, Scans: []Scan{{Prefix: "K", Limit: 1}},
		Extents: []ExtentRange{{Log: log, Limit: 1}, {Log: log, Seq: MaxSeq, Limit: 1, Reverse: true}},
	}
	for i := range uint64(commits) {
		began := time.Now()
		ops := []Op{Put("Key", []byte("x")), Delete("Loaded"), DropExtents(log, 0, i), Append(log, Run{Count: 1, Locator: []byte("x")})}
		if _, _, err := r.CommitIn(ctx, name, f, []Txn{{Essential: true, Ops: ops}}); err != nil {
			return fmt.Errorf("commit: %w", err)
		}
		t.Commit, began = append(t.Commit, time.Since(began)), time.Now()
		s, _, err := r.ReadIn(ctx, name, f, query)
		if err != nil {
			return fmt.Errorf("read: %w", err)
		} else if s.Logs[0].Next != i+1 {
			return errors.New("a read did not show the commit before it, as happens behind a proxy that sends reads to replicas")
		}
		t.Read = append(t.Read, time.Since(began))
	}
	if err := r.trySlot(ctx, name, f, commits); err != nil {
		return fmt.Errorf("take commits from the change log: %w", err)
	}
	for _, err := range r.Dump(ctx, name, f, trialLife, nil) {
		if err != nil {
			return fmt.Errorf("read a checkpoint's pages: %w", err)
		}
	}
	if _, err := r.HoldIn(ctx, name, f, trialLife); err != nil {
		return fmt.Errorf("take the lease on upkeep: %w", err)
	}
	return nil
}

func (r *Redis) trySlot(ctx context.Context, name string, f Fence, through uint64) error {
	p, err := r.TakeTurn(ctx, name, f, Turn{Wanted: through})
	if err != nil || p.Slot == nil {
		return cmp.Or(err, errors.New("no slot was given"))
	}
	if p, err = r.TakeTurn(ctx, name, f, Turn{Oldest: through, Reports: []Report{{p.Slot.SlotEnd, true}}}); err != nil {
		return err
	} else if _, known := p.Stamp(through); !known || p.Refusal != "" {
		return errors.New(cmp.Or(p.Refusal, "a slot that was written does not count"))
	}
	return nil
}

// tryNotices sends what is no notice. That only makes followers look again, as each reconnect does.
func (r *Redis) tryNotices(ctx context.Context) error {
	const payload, patience = "check", 2 * time.Second
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	subscription := r.client.Subscribe(ctx, r.channel)
	defer subscription.Close()
	if _, err := subscription.ReceiveTimeout(ctx, patience); err != nil {
		return err
	}
	if err := r.client.Eval(ctx, `return redis.call('PUBLISH', ARGV[1], ARGV[2])`, []string{rightsKey}, r.channel, payload).Err(); err != nil {
		return err
	}
	for {
		received, err := subscription.ReceiveTimeout(ctx, patience)
		if message, ok := received.(*redis.Message); err != nil || ok && message.Payload == payload {
			return err
		}
	}
}
