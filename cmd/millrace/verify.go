package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/journal"
	"github.com/millrace-streams/millrace/internal/stream"
	"github.com/millrace-streams/millrace/internal/verify"
	"github.com/millrace-streams/millrace/segment"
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
	if v.Index, err = c.viewIndex(ctx); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, v.Index.Close()) }()
	if v.Journal, err = c.openAuditor(ctx, v.Index, v.Store); err != nil {
		return err
	}
	v.Store = stream.Segments(v.Index.Read, v.Store)

	done, ticks := make(chan error), time.Tick(c.Progress)
	report := func() { fmt.Fprintln(os.Stderr, "so far:", v.Totals()) }
	go func() { done <- v.Run(ctx) }()
	for {
		select {
		case <-ticks:
			report()
		case err := <-done:
			select {
			case <-ticks: // it fell due before the end
				report()
			default:
			}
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

// openAuditor returns nil for the embedded index, which has no journal.
func (c *verifyCommand) openAuditor(ctx context.Context, ix index.Index, store segment.Store) (*journal.Auditor, error) {
	redis, clustered := ix.(*index.Redis)
	if !clustered {
		return nil, nil
	}
	ctx, cancel := context.WithTimeout(ctx, c.BackendTimeout)
	defer cancel()
	return journal.OpenAuditor(ctx, redis, store, c.BackendTimeout)
}

func (c *verifyCommand) print(kind string, line fmt.Stringer) error {
	if c.JSON {
		return json.NewEncoder(os.Stdout).Encode(map[string]any{kind: line})
	}
	_, err := fmt.Printf("%s: %s\n", kind, line)
	return err
}
