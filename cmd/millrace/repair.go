package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/journal"
	"github.com/millrace-streams/millrace/internal/repair"
	"github.com/millrace-streams/millrace/internal/terminal"
)

type repairCommand struct {
	Apply               bool   `env:"-" help:"Make the repair. Without this it is only described, and nothing is changed."`
	Namespace           string `env:"-" placeholder:"NAME" help:"Look only at this namespace of a cluster."`
	SkipLost            bool   `env:"-" help:"Have reads pass over lost records, where otherwise they stop there with an error."`
	DefaultStorageClass string `default:"standard" enum:"standard,express" group:"Storage" help:"As given to serve. Express records leave no trace when they are lost."`
	storageFlags
}

// Run succeeds if it could look at everything, whatever it found.
func (c *repairCommand) Run(ctx context.Context) (err error) {
	if err := c.checkStorage(); err != nil {
		return err
	}
	found := 0
	r := &repair.Repair{
		Timeout: c.BackendTimeout, Now: time.Now(), Only: c.Namespace, DefaultStorageClass: c.DefaultStorageClass, SkipLost: c.SkipLost,
		Found: func(report *repair.Report) {
			found++
			fmt.Printf("namespace %s:\n", terminal.Line(report.Namespace))
			for _, line := range report.Lines {
				fmt.Printf("  %s\n", terminal.Line(line))
			}
		},
	}
	if r.Store, err = c.viewStore(ctx); err != nil {
		return err
	}
	if c.clustered() {
		err = c.repairCluster(ctx, r)
	} else {
		err = r.DataDir(ctx, c.DataDir, c.Apply)
	}
	switch {
	case found > 0 && c.Apply:
		fmt.Printf("repaired %d namespaces\n", found)
	case found > 0:
		fmt.Printf("%d namespaces need a repair, and nothing was changed; if what is lost cannot be put back, run this again with --apply\n", found)
	case err == nil:
		fmt.Println("nothing needs a repair")
	}
	return err
}

func (c *repairCommand) repairCluster(ctx context.Context, r *repair.Repair) (err error) {
	ix, err := c.viewIndex(ctx)
	if err != nil {
		return err
	}
	defer ix.Close()
	reader, err := journal.OpenReader(ctx, ix.(*index.Redis), r.Store, c.BackendTimeout)
	if err != nil {
		return err
	} else if !c.Apply {
		return r.Cluster(ctx, reader, nil)
	}
	// Opening a journal upgrades a deployment, so that waits until there is something to repair.
	var opened *journal.Journal
	err = r.Cluster(ctx, reader, sync.OnceValues(func() (*journal.Journal, error) {
		logger := slog.New(slog.DiscardHandler)
		bucket, redis, err := c.openCluster(ctx, logger)
		if err != nil {
			return nil, err
		}
		if opened, err = journal.Open(ctx, redis, bucket, journal.Options{Ack: journal.AckJournal, Timeout: c.BackendTimeout, Logger: logger}); err != nil {
			return nil, errors.Join(err, redis.Close())
		}
		return opened, nil
	}))
	if opened != nil {
		err = errors.Join(err, opened.Close())
	}
	return err
}
