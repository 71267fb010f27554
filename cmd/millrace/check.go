package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/check"
	"github.com/millrace-streams/millrace/internal/terminal"
	"github.com/millrace-streams/millrace/segment"
)

// checkCommand has all the flags of serve, so that a deployment's command line works with one word changed.
type checkCommand struct{ serveCommand }

// Run fails if it finds a problem, and not for a warning.
func (c *checkCommand) Run(ctx context.Context) error {
	if err := c.checkStorage(); err != nil {
		return err
	}
	run := &check.Check{Timeout: c.BackendTimeout, Found: func(level check.Level, text string) {
		fmt.Printf("%-8s %s\n", level+":", terminal.Line(text))
	}}
	// Storage is often tried before a key has been chosen.
	if c.clustered() && c.AdminKey == "" && !c.Anonymous {
		run.Say(check.Warning, "serve will also need --admin-key, the same on every frontend, or --anonymous.")
		c.Anonymous = true
	}
	err := c.check()
	if err == nil {
		_, err = c.loadTLS()
	}
	if err != nil {
		run.Say(check.Problem, "serve will refuse these flags: %v", err)
	}
	if c.clustered() {
		c.checkCluster(ctx, run)
	} else {
		run.DataDir(c.DataDir)
	}
	if ctx.Err() != nil {
		return errInterrupted
	} else if run.Problems() > 0 {
		return errors.New("this set-up will not work until each problem above is settled")
	}
	return nil
}

// checkCluster goes on after a failure, so that one run names all that is wrong.
func (c *checkCommand) checkCluster(ctx context.Context, run *check.Check) {
	ix, redisErr := c.viewIndex(ctx)
	if redisErr != nil {
		run.Say(check.Problem, "%v", redisErr)
	} else {
		defer ix.Close()
		run.Redis(ctx, ix.(*index.Redis), c.Ack)
	}
	store, err := c.viewStore(ctx)
	if err != nil {
		run.Say(check.Problem, "%v", err)
		return
	}
	if run.Bucket(ctx, store.(*segment.S3Store)); redisErr == nil {
		run.Pair(ctx, ix.(*index.Redis), store)
	}
}
