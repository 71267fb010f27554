package chaos

import (
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/stretchr/testify/require"
)

// These faults damage one thing in Redis or in the bucket, or leave Redis no room. The other of the two stays whole.

const writerKey = "writer"

var losableKeys = []string{"meta", "values", "listed", "extents", "changes", "stamps", writerKey, "millrace:deployment", "millrace:version"}

func (t *tenant) redisKey(suffix string) string { return "millrace:{" + t.namespace + "}:" + suffix }

// loseKeys deletes a key for each namespace, one at a time, as eviction would.
func (r *run) loseKeys() {
	for i, pick := range r.random.Perm(len(losableKeys))[:len(r.tenants)] {
		if i > 0 {
			r.advance()
		}
		t, name := r.tenants[i], losableKeys[pick]
		r.note(name + " for " + t.namespace)
		r.waitFor("the key "+name, func() bool {
			switch {
			case name == writerKey:
				return r.loseWriterKey(t)
			case strings.Contains(name, ":"):
				return r.deleteKey(name)
			}
			return r.deleteKey(t.redisKey(name))
		})
		r.counts.add(keyDeleted, 1)
		r.counts.add(keyDeleted+": "+name, 1)
	}
}

func (r *run) deleteKey(key string) (existed bool) {
	client := r.redis.Client()
	defer client.Close()
	deleted, err := client.Del(r.t.Context(), key).Result()
	require.NoError(r.t, err)
	return deleted == 1
}

// loseWriterKey strikes at the one moment when that key matters: before a commit is sent again.
func (r *run) loseWriterKey(t *tenant) (existed bool) {
	f, prefix := r.awake()[0], t.redisKey(writerKey+":")
	commit := f.toRedis.HoldRequest(prefix)
	key := regexp.MustCompile(regexp.QuoteMeta(prefix) + `[^\r]*`).Find(commit.Wait())
	reply := f.toRedis.HoldReply(prefix)
	commit.Release()
	reply.Wait()
	defer reply.Drop()
	return r.deleteKey(string(key))
}

// loseMembers takes one extent from a namespace, and later one value.
func (r *run) loseMembers() {
	ctx, client := r.t.Context(), r.redis.Client()
	lose := func(suffix string, list func(key string) []string, remove func(key, member string) int64) {
		key := r.anyTenant().redisKey(suffix)
		share := r.random.Float64()
		r.waitFor("a member of "+key, func() bool {
			members := list(key)
			if len(members) == 0 {
				return false
			}
			member := members[int(share*float64(len(members)))]
			r.note(fmt.Sprintf("%.24q of %s", member, key))
			return remove(key, member) == 1
		})
		r.counts.add(memberRemoved, 1)
	}
	lose("extents",
		func(key string) []string { return client.ZRange(ctx, key, 0, -1).Val() },
		func(key, member string) int64 { return client.ZRem(ctx, key, member).Val() })
	r.advance()
	lose("values",
		func(key string) []string { return slices.Sorted(slices.Values(client.HKeys(ctx, key).Val())) },
		func(key, field string) int64 { return client.HDel(ctx, key, field).Val() })
}

// mark is how far a journal object or a checkpoint reaches.
type mark struct{ history, commit uint64 }

func (m mark) after(other mark) bool {
	return m.history > other.history || m.history == other.history && m.commit > other.commit
}

// objects returns the names that follow a prefix in the bucket.
func (r *run) objects(prefix string) (names []string) {
	input := &s3.ListObjectsV2Input{Bucket: &r.bucket.Name, Prefix: &prefix}
	for pages := s3.NewListObjectsV2Paginator(r.bucket.Client(), input); pages.HasMorePages(); {
		page, err := pages.NextPage(r.t.Context())
		require.NoError(r.t, err)
		for _, object := range page.Contents {
			names = append(names, strings.TrimPrefix(*object.Key, prefix))
		}
	}
	return names
}

func (r *run) latestCheckpoint(t *tenant) (latest mark) {
	for _, name := range r.objects(t.namespace + "/checkpoints/") {
		var m mark
		_, err := fmt.Sscanf(name, "%16x-%16x-", &m.history, &m.commit)
		require.NoError(r.t, err, name)
		if strings.HasSuffix(name, "-0") && m.after(latest) {
			latest = m
		}
	}
	return latest
}

// historyDigits start the name of each object of the journal.
const historyDigits = 16

// recentSlot returns the one before the newest, whose loss would leave no hole, and its first commit.
func (r *run) recentSlot(t *tenant) (name string, first mark) {
	names := r.objects(t.namespace + "/journal/")
	if len(names) < 2 || names[len(names)-2][:historyDigits] != names[len(names)-1][:historyDigits] {
		return "", mark{}
	}
	name = names[len(names)-2]
	_, err := fmt.Sscanf(name, "%16x-%16x-", &first.history, &first.commit)
	require.NoError(r.t, err, name)
	return name, first
}

// loseJournalObject deletes an object that a recovery would need. A replica then attaches, which
// may make the frontends compare Redis with the bucket, though Redis has lost nothing.
func (r *run) loseJournalObject() {
	t := r.anyTenant()
	var hole mark
	r.waitFor("a journal object that no checkpoint covers", func() bool {
		var name string
		if name, hole = r.recentSlot(t); !hole.after(r.latestCheckpoint(t)) {
			return false
		}
		r.bucket.Delete(r.t, t.namespace+"/journal/"+name)
		r.note(name + " of " + t.namespace)
		return true
	})
	r.counts.add(entryDeleted, 1)
	replica, _ := r.startReplica()
	replica.Kill()
	seen := -1
	// To lose Redis before then would be to lose both copies.
	r.waitForUpkeep("a checkpoint to cover the hole in "+t.namespace, func() bool {
		// A listing is costly, so there is one only for each new checkpoint.
		written := r.counts.of(checkpoints)
		if written == seen {
			return false
		}
		seen = written
		return !hole.after(r.latestCheckpoint(t))
	})
}

// fullLength spans a few passes of upkeep.
const fullLength = 700 * time.Millisecond

// fillRedis requires appends to be refused, and reads and deletes to go on.
func (r *run) fillRedis() {
	owner := r.owner(r.anyTenant())
	var spare string
	r.waitFor("a stream to delete", func() bool {
		owner.batches++ // each attempt has its own name, since one that is not answered could arrive after the delete
		spare = "spare-" + owner.key()
		return owner.create(spare, request{method: http.MethodPut, path: "/v1/stream/" + spare})
	})
	r.waitFor("records in "+spare, func() bool { return owner.appendTo(spare) })

	r.configureRedis("maxmemory", "1")
	defer r.configureRedis("maxmemory", "0")
	f := r.awake()[0]
	for _, a := range r.visit(f, fullLength, func(c *client) { c.appendTo(orders) }) {
		if a.status != http.StatusServiceUnavailable {
			r.report(unrefused, "an append to a full Redis was answered %d %.200q", a.status, a.body)
			break
		}
	}
	r.counts.add(redisFull, 1)
	for _, t := range r.tenants {
		reader := r.owner(t)
		r.waitFor("a read of "+t.namespace+" from a full Redis", func() bool {
			_, o := reader.readAs(s2Read, orders, 0)
			return o != unknown
		})
	}
	r.waitFor("a delete on a full Redis", func() bool { return owner.tryDelete(spare) })
}
