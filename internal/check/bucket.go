package check

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/journal"
	"github.com/millrace-streams/millrace/segment"
)

const trialObjects, trialSize = 5, 1024

// bucketTrial is a few objects in a directory that no namespace can have.
type bucketTrial struct {
	store      segment.Store
	dir        string
	written    map[string][]byte
	puts, gets []time.Duration
}

// Bucket tries every operation.
func (c *Check) Bucket(ctx context.Context, bucket *segment.S3Store) {
	t := &bucketTrial{store: bucket, dir: segment.TrialDir + rand.Text() + "/", written: map[string][]byte{}}
	before := c.problems
	try := func(ctx context.Context, step func(context.Context) error, consequence string) bool {
		ctx, cancel := context.WithTimeout(ctx, c.Timeout)
		defer cancel()
		err := step(ctx)
		if err != nil {
			c.Say(Problem, "%s: %v", consequence, err)
		}
		return err == nil
	}
	if try(ctx, t.write, "The bucket cannot be written and read, so no frontend will start") {
		try(ctx, t.readParts, "The bucket does not give parts of objects, so reads will fail")
		try(ctx, t.readMissing, "The bucket does not say that an object is missing, so appends will fail")
		try(ctx, t.list, "The bucket's listings cannot be relied on, so a recovery could miss records")
		try(ctx, t.replace, "The bucket's objects cannot be replaced, so frontends could not agree on who serves it")
		try(ctx, c.conditionalWrites(bucket), "The bucket fails conditional writes, so no frontend will start")
	}
	if len(t.written) > 0 {
		try(context.WithoutCancel(ctx), t.remove, "The bucket's objects cannot be deleted, so space will never be freed, and "+t.dir+" stays")
	}
	if c.problems == before {
		c.Say(OK, "The bucket takes every operation. A PUT takes %s, and a GET %s.", median(t.puts), median(t.gets))
	}
	if date, received := bucket.Time(); !date.IsZero() {
		c.compareClock("the object store", date.Sub(received))
	} else if len(t.gets) > 0 {
		c.Say(Warning, "The object store sends no Date, so Redis's clock can be checked only against each frontend's own.")
	}
	c.lifecycle(ctx, bucket)
}

func (c *Check) conditionalWrites(bucket segment.Store) func(context.Context) error {
	return func(ctx context.Context) error {
		has, err := segment.HasConditionalWrites(ctx, bucket)
		switch {
		case err != nil:
		case has:
			c.Say(OK, "The bucket has conditional writes, so a small append waits for one PUT.")
		case c.unidentified:
			c.Say(Problem, "No frontend will start: %v", journal.ErrUnguarded)
		default:
			c.Say(Warning, "The bucket has no conditional writes, so each append waits for a GET as well as a PUT.")
		}
		return err
	}
}

func (c *Check) lifecycle(ctx context.Context, bucket *segment.S3Store) {
	ctx, cancel := context.WithTimeout(ctx, c.Timeout)
	defer cancel()
	rules, err := bucket.HarmfulRules(ctx)
	if err != nil {
		c.Say(Warning, "These credentials cannot read the bucket's lifecycle rules, which serving does not need. Make sure that none expires or archives objects.")
	}
	for _, rule := range rules {
		c.Say(Problem, "The bucket's lifecycle rule %q expires or archives objects, and so will destroy records. Remove it.", rule)
	}
}

func (t *bucketTrial) write(ctx context.Context) error {
	for i := range trialObjects {
		put, get, err := t.putAndGet(ctx, fmt.Sprint(t.dir, i))
		if err != nil {
			return err
		}
		t.puts, t.gets = append(t.puts, put), append(t.gets, get)
	}
	return nil
}

func (t *bucketTrial) putAndGet(ctx context.Context, name string) (put, get time.Duration, err error) {
	data := make([]byte, trialSize)
	rand.Read(data)
	began := time.Now()
	if err := t.store.Put(ctx, name, data); err != nil {
		return 0, 0, err
	}
	t.written[name], put = data, time.Since(began)
	read, err := t.store.Get(ctx, name, 0, segment.Whole)
	if err == nil && !bytes.Equal(read, data) {
		err = errors.New("a read did not give what had just been written")
	}
	return put, time.Since(began) - put, err
}

func (t *bucketTrial) readParts(ctx context.Context) error {
	name := t.dir + "0"
	for _, part := range [][2]int{{10, 100}, {trialSize - 10, 100}, {trialSize, 1}} {
		read, err := t.store.Get(ctx, name, int64(part[0]), part[1])
		if err != nil {
			return err
		} else if !bytes.Equal(read, t.written[name][part[0]:min(part[0]+part[1], trialSize)]) {
			return fmt.Errorf("a read of %d bytes at %d gave other bytes", part[1], part[0])
		}
	}
	return nil
}

func (t *bucketTrial) readMissing(ctx context.Context) error {
	_, err := t.store.Get(ctx, t.dir+"missing", 0, segment.Whole)
	if err == nil {
		return errors.New("a read of one succeeded")
	} else if errors.Is(err, segment.ErrMissing) {
		return nil
	}
	return err
}

func (t *bucketTrial) list(ctx context.Context) error {
	listed := 0
	for object, err := range t.store.List(ctx, t.dir) {
		if err != nil {
			return err
		} else if t.written[object.Name] == nil || object.Size != trialSize || object.Modified.IsZero() {
			return fmt.Errorf("a listing has %q, which it should not have, or not with that size and time", object.Name)
		}
		listed++
	}
	if listed != len(t.written) {
		return fmt.Errorf("a listing has %d of the %d objects that had just been written", listed, len(t.written))
	}
	return nil
}

func (t *bucketTrial) replace(ctx context.Context) error {
	_, _, err := t.putAndGet(ctx, t.dir+"0")
	return err
}

func (t *bucketTrial) remove(ctx context.Context) error {
	if err := t.store.Delete(ctx, slices.Collect(maps.Keys(t.written))...); err != nil {
		return err
	}
	clear(t.written)
	return t.list(ctx)
}

// Pair says whether Redis and the bucket belong together.
func (c *Check) Pair(ctx context.Context, redis *index.Redis, bucket segment.Store) {
	ctx, cancel := context.WithTimeout(ctx, c.Timeout)
	defer cancel()
	switch pairing, err := journal.Pair(ctx, redis, bucket, c.Timeout); {
	case err != nil:
		c.Say(Problem, "No frontend will start: %v", err)
	case pairing == journal.BothEmpty:
		c.Say(OK, "Neither holds a deployment yet. The first frontend will begin one.")
	case pairing == journal.Together:
		c.Say(OK, "Redis and the bucket belong to one deployment.")
	default:
		c.Say(Warning, "The bucket holds a deployment that this Redis has not served. If its frontends are running, "+
			"one on this Redis will get 503. If not, it will rebuild this Redis from the bucket.")
	}
}
