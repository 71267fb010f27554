// Millrace is a durable event-stream server.
package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"github.com/alecthomas/kong"

	"github.com/millrace-streams/millrace/internal/version"
)

type commands struct {
	Serve   serveCommand   `cmd:"" help:"Run a frontend: embedded by default, clustered with --redis-url and --s3-bucket."`
	Append  appendCommand  `cmd:"" help:"Append JSON Lines or a JSON array to a stream, exactly once."`
	Read    readCommand    `cmd:"" help:"Print a stream's records."`
	Tail    tailCommand    `cmd:"" help:"Print a stream's last records, and follow it."`
	Query   queryCommand   `cmd:"" help:"Run AQL, once or live."`
	Streams streamsCommand `cmd:"" help:"Manage streams."`
	Keys    keysCommand    `cmd:"" help:"Manage API keys."`
	Groups  groupsCommand  `cmd:"" help:"Manage consumer groups."`
	Check   checkCommand   `cmd:"" help:"Try all that serve needs of its Redis and bucket, and say what will not work. Takes the flags of serve."`
	Verify  verifyCommand  `cmd:"" help:"Check the index and the journal against every object, and name what is damaged. Changes nothing."`
	Repair  repairCommand  `cmd:"" help:"Say what a namespace that cannot be recovered has lost, and with --apply return it to service."`
	Backup  backupCommand  `cmd:"" help:"Copy a running cluster to another bucket, prefix or directory. Later runs copy only what is new."`
	Inspect inspectCommand `cmd:"" help:"Print a segment: its head, blocks and records."`
	Bench   benchCommand   `cmd:"" help:"Measure any Durable Streams or S2 server, and check all that it stored."`
	Version versionCommand `cmd:"" help:"Print the version, the commit and the Go version of this program."`

	// No variable, because deployments often keep an image's tag in MILLRACE_VERSION.
	ShowVersion kong.VersionFlag `name:"version" env:"-" help:"Print the version and exit."`
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	command := kong.Parse(&commands{},
		kong.Name("millrace"),
		kong.Description("A durable event-stream server."),
		kong.Vars{"version": version.Get().String()},
		kong.DefaultEnvars("MILLRACE"),
		kong.Exit(exitAfterParsing),
		kong.ConfigureHelp(kong.HelpOptions{Compact: true, NoExpandSubcommands: true}),
		kong.BindTo(ctx, (*context.Context)(nil)),
	)
	if err := command.Run(); err != nil {
		exitWith(err)
	}
}
