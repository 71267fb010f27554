package main

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/millrace-streams/millrace/internal/bench"
)

type benchCommand struct {
	URLs         []string `arg:"" name:"url" help:"What stream names follow, such as http://127.0.0.1:4437/v1/stream; with --basin, an S2 endpoint. Writers share several out."`
	ReadURL      string   `name:"read-url" placeholder:"URL" help:"Follow and read back here, not at the first URL."`
	Key          string   `placeholder:"KEY" help:"Sent as a bearer token."`
	Basin        string   `placeholder:"NAME" help:"Speak S2 in this basin, not Durable Streams."`
	StorageClass string   `enum:",standard,express" default:"" help:"Ask for standard or express streams."`
	Prefix       string   `placeholder:"NAME" help:"Starts each stream's name. The default is new for each run. Streams are left in place."`

	Writers   int           `default:"256" help:"Connections, each with one append in flight."`
	Streams   int           `default:"256" help:"Streams that the writers and followers are spread over."`
	Followers int           `default:"0" help:"SSE readers, whose delivery times are measured."`
	Size      byteSize      `default:"256" help:"Size of a record."`
	Rate      float64       `default:"0" help:"Appends a second, over all writers. 0 is as many as they can."`
	Pause     time.Duration `default:"0s" help:"How long each writer waits after an answer."`
	WarmUp    time.Duration `default:"1s" help:"Load before the measured time."`
	Duration  time.Duration `default:"10s" help:"The measured time."`
	Records   int           `default:"0" help:"Write this many records, however long that takes."`
	OnlyWrite bool          `help:"Neither create streams nor read them back."`
	OnlyRead  bool          `help:"Check what an earlier run with the same --prefix, --records and other settings wrote."`

	JSON bool `name:"json" help:"Print the result as JSON."`
}

const progressInterval = time.Second

// Run reports progress on standard error, and the result on standard output.
func (b *benchCommand) Run(ctx context.Context) error {
	if b.Prefix == "" {
		b.Prefix = "bench-" + strings.ToLower(rand.Text()[:8]) + "-"
	}
	run, err := bench.New(bench.Load{
		URLs: b.URLs, ReadURL: b.ReadURL, Key: b.Key, Basin: b.Basin, StorageClass: b.StorageClass, Prefix: b.Prefix,
		Writers: b.Writers, Streams: b.Streams, Followers: b.Followers, RecordSize: int(b.Size), Rate: b.Rate, Pause: b.Pause,
		WarmUp: b.WarmUp, Duration: b.Duration, Records: b.Records, OnlyWrite: b.OnlyWrite, OnlyRead: b.OnlyRead,
	})
	if err != nil {
		return err
	}
	running, stop := context.WithCancel(ctx)
	defer stop()
	go func() {
		for ticker := time.NewTicker(progressInterval); running.Err() == nil; {
			if <-ticker.C; running.Err() == nil {
				phase, done := run.Progress()
				fmt.Fprintf(os.Stderr, "%s: %d\n", phase, done)
			}
		}
	}()
	result, err := run.Do(ctx)
	if stop(); err != nil {
		return err
	}
	if b.JSON {
		return json.NewEncoder(os.Stdout).Encode(result)
	}
	printBenchResult(os.Stdout, result)
	return nil
}

func printBenchResult(w io.Writer, r bench.Result) {
	spread := func(name string, s bench.Spread) {
		if s.Max > 0 {
			fmt.Fprintf(w, "%-10s p50 %.2f ms, p90 %.2f ms, p99 %.2f ms, max %.2f ms\n", name, s.P50, s.P90, s.P99, s.Max)
		}
	}
	if r.Appends > 0 {
		fmt.Fprintf(w, "appends    %d, at %.0f/s and %.1f MB/s\n", r.Appends, r.AppendsPerSecond, r.MBPerSecond)
	}
	spread("latency", r.Latency)
	spread("delivery", r.Delivery)
	if r.Refused > 0 {
		fmt.Fprintf(w, "refused    %d\n", r.Refused)
	}
	spread("refusals", r.RefusalLatency)
	if r.Checked > 0 {
		fmt.Fprintf(w, "read back  %d records, all intact and in order, at %.1f MB/s\n", r.Checked, r.ReadMBPerSecond)
	}
}
