package check

import (
	"context"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/journal"
)

// Redis tries every script, and says what ack will do on this Redis.
func (c *Check) Redis(ctx context.Context, redis *index.Redis, ack journal.Ack) {
	ctx, cancel := context.WithTimeout(ctx, 3*c.Timeout)
	defer cancel()
	trial, err := redis.Try(ctx)
	if err != nil {
		c.Say(Problem, "Redis cannot hold the index: %v", err)
		return
	}
	c.Say(OK, "%s runs every script. A read takes %s, and a commit %s.", trial.Server, median(trial.Read), median(trial.Commit))
	if c.unidentified = !trial.Identified; c.unidentified {
		c.Say(OK, "Its scripts may not read the replication id with INFO, so only conditional writes to the bucket are sure to catch a failover.")
	}
	if full, _ := redis.Full(ctx); full {
		c.Say(Problem, "Redis has reached its maxmemory, so appends will be refused.")
	}
	if trial.Notices != nil {
		c.Say(Warning, "Pub/sub does not work, so followers will see other frontends' appends up to half a second late: %v", trial.Notices)
	}
	if trial.Expiry != nil {
		c.Say(Warning, "Keys cannot be given a deadline, so rate limits will not work across frontends: %v", trial.Expiry)
	}
	c.compareClock("Redis", trial.Ahead)
	c.explainAck(ctx, redis, ack)
}

func (c *Check) explainAck(ctx context.Context, redis *index.Redis, ack journal.Ack) {
	const safe = "waits until it is in the bucket, and outlives any loss of Redis"
	if ack == journal.AckJournal {
		c.Say(OK, "With --ack journal, every append %s.", safe)
		return
	}
	distrust, err := journal.Distrust(ctx, redis)
	switch {
	case err != nil:
		c.Say(Problem, "Redis does not say how it is set up: %v", err)
	case ack == journal.AckIndex && distrust != "":
		c.Say(Warning, "With --ack index, an append is answered once Redis has it. This Redis %s, so a crash or failover can lose the last second's appends.", distrust)
	case ack == journal.AckIndex:
		c.Say(OK, "With --ack index, an append is answered once Redis has synced it. If its disk is lost, so are the last second's appends.")
	case ack == journal.AckClass && distrust != "":
		c.Say(Warning, "With --ack class, an append to a standard stream %s. One to an express stream is answered once Redis has it. "+
			"This Redis %s, so a crash or failover can lose the last second's express appends, unless the service rules that out as MemoryDB does.", safe, distrust)
	case distrust != "":
		c.Say(OK, "With --ack auto, every append %s. Express streams wait too, since this Redis %s.", safe, distrust)
	default:
		c.Say(OK, "With --ack %s, an append to a standard stream %s. One to an express stream is answered once Redis has synced it.", ack, safe)
	}
}
