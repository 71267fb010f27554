// Millrace is a durable event-stream server.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/alecthomas/kong"
)

type commands struct {
	Serve   serveCommand   `cmd:"" help:"Run a frontend: embedded by default, clustered with --redis-url and --s3-bucket."`
	Verify  verifyCommand  `cmd:"" help:"Check the index and the journal against every object, and name what is damaged. Changes nothing."`
	Inspect inspectCommand `cmd:"" help:"Print a segment: its head, blocks and records."`
	Bench   benchCommand   `cmd:"" help:"Measure any Durable Streams or S2 server, and check all that it stored."`
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	command := kong.Parse(&commands{},
		kong.Name("millrace"),
		kong.Description("A durable event-stream server."),
		kong.DefaultEnvars("MILLRACE"),
		kong.BindTo(ctx, (*context.Context)(nil)),
	)
	if err := command.Run(); err != nil {
		fmt.Fprintln(os.Stderr, "millrace:", err)
		os.Exit(1)
	}
}
