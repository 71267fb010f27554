package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/backup"
	"github.com/millrace-streams/millrace/internal/journal"
	"github.com/millrace-streams/millrace/segment"
)

type backupCommand struct {
	To         string `required:"" env:"-" placeholder:"PLACE" help:"Where the backup goes: s3://bucket, s3://bucket/prefix or a directory. It must be empty, or hold an earlier backup."`
	ToEndpoint string `env:"-" placeholder:"URL" help:"The store of --to, if it is not that of --s3-endpoint."`
	From       string `env:"-" placeholder:"PLACE" help:"Copy this backup and not the cluster, as to restore one into a bucket."`
	storageFlags
}

// Run fails if anything could not be copied.
func (c *backupCommand) Run(ctx context.Context) (err error) {
	b := &backup.Backup{Timeout: c.BackendTimeout, Problem: func(err error) { fmt.Println("problem:", err) }}
	var redis *index.Redis
	switch {
	case c.BackendTimeout <= 0:
		return c.checkStorage()
	case c.From != "":
		b.From, err = c.openPlace(ctx, c.From, c.S3Endpoint, true)
	case c.S3Bucket == "":
		return usage("give the cluster's --redis-url and --s3-bucket, or --from; to back up an embedded server, stop it and copy its data directory")
	default:
		b.From, err = c.viewStore(ctx)
	}
	if err != nil {
		return err
	}
	// The bucket is enough, but for what was acknowledged in the last second without waiting for the journal.
	if c.From == "" && c.clustered() {
		ix, err := c.viewIndex(ctx)
		if err != nil {
			return err
		}
		defer ix.Close()
		redis = ix.(*index.Redis)
	}
	if b.Source, err = journal.OpenReader(ctx, redis, b.From, c.BackendTimeout); err != nil {
		return err
	}
	if b.To, err = c.openPlace(ctx, c.To, cmp.Or(c.ToEndpoint, c.S3Endpoint), false); err != nil {
		return fmt.Errorf("--to: %w", err)
	}
	totals, err := b.Run(ctx)
	if err != nil {
		return fmt.Errorf("the backup is incomplete: %w", err)
	}
	if fmt.Println("summary:", totals); totals.Problems > 0 {
		return errors.New("the backup lacks what is named above")
	}
	return nil
}

func (c *backupCommand) openPlace(ctx context.Context, place, endpoint string, readOnly bool) (segment.Store, error) {
	inStore, isBucket := strings.CutPrefix(place, "s3://")
	switch bucket, prefix, _ := strings.Cut(inStore, "/"); {
	case !isBucket && strings.Contains(place, "://"), isBucket && bucket == "":
		return nil, usage("%q is neither s3://bucket, s3://bucket/prefix nor a directory", place)
	case isBucket:
		ctx, cancel := context.WithTimeout(ctx, c.BackendTimeout)
		defer cancel()
		return segment.OpenS3(ctx, segment.S3Config{Bucket: bucket, Prefix: prefix, Endpoint: endpoint, ReadOnly: readOnly})
	case readOnly:
		return segment.ViewDir(place)
	}
	return segment.OpenDir(place)
}
