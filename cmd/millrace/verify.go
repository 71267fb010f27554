package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/journal"
	"github.com/millrace-streams/millrace/internal/stream"
	"github.com/millrace-streams/millrace/internal/verify"
)

type verifyCommand struct {
	JSON     bool          `name:"json" env:"-" help:"Print a JSON object on a line for each damage, and one for the summary."`
	Progress time.Duration `default:"5s" env:"-" help:"How often to print progress on standard error. 0 is never."`
	storageFlags
}

// Run fails if anything is damaged, or could not be checked.
func (c *verifyCommand) Run(ctx context.Context) (err error) {
	if err := c.checkStorage(); err != nil {
		return err
	}
	v := &verify.Verifier{Timeout: c.BackendTimeout, Found: func(d verify.Damage) error { return c.print("damage", d) }}
	if v.Store, err = c.viewStore(ctx); err != nil {
		return err
	}
	if err := c.viewIndex(ctx, v); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, v.Index.Close()) }()
	v.Store = stream.Segments(v.Index, v.Store)

	done := make(chan error)
	go func() { done <- v.Run(ctx) }()
	for ticks := time.Tick(c.Progress); ; {
		select {
		case <-ticks:
			fmt.Fprintln(os.Stderr, "so far:", v.Totals())
		case err := <-done:
			if err != nil {
				return fmt.Errorf("the check is incomplete: %w", err)
			}
			if err := c.print("summary", v.Totals()); err != nil || v.Totals().Damage == 0 {
				return err
			}
			return errors.New("found damage")
		}
	}
}

func (c *verifyCommand) viewIndex(ctx context.Context, v *verify.Verifier) (err error) {
	if !c.clustered() {
		if v.Index, err = index.ViewEmbedded(filepath.Join(c.DataDir, indexFile)); errors.Is(err, index.ErrInUse) {
			return fmt.Errorf("%w; stop the server first", err)
		}
		return err
	}
	redis.SetLogger(redisLogger{slog.New(slog.DiscardHandler)})
	ctx, cancel := context.WithTimeout(ctx, c.BackendTimeout)
	defer cancel()
	ix, err := index.ViewRedis(ctx, c.RedisURL, c.BackendTimeout)
	if err != nil {
		return err
	}
	if v.Journal, err = journal.OpenAuditor(ctx, ix, v.Store, c.BackendTimeout); err != nil {
		return errors.Join(err, ix.Close())
	}
	v.Index = ix
	return nil
}

func (c *verifyCommand) print(kind string, line fmt.Stringer) error {
	if c.JSON {
		return json.NewEncoder(os.Stdout).Encode(map[string]any{kind: line})
	}
	_, err := fmt.Printf("%s: %s\n", kind, line)
	return err
}
