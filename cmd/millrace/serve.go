package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/handlers/actyx"
	"github.com/millrace-streams/millrace/handlers/admin"
	"github.com/millrace-streams/millrace/handlers/console"
	"github.com/millrace-streams/millrace/handlers/durable"
	"github.com/millrace-streams/millrace/handlers/events"
	"github.com/millrace-streams/millrace/handlers/intake"
	"github.com/millrace-streams/millrace/handlers/openapi"
	"github.com/millrace-streams/millrace/handlers/s2"
	"github.com/millrace-streams/millrace/internal/auth"
	"github.com/millrace-streams/millrace/internal/group"
	"github.com/millrace-streams/millrace/internal/query"
	"github.com/millrace-streams/millrace/internal/schema"
	"github.com/millrace-streams/millrace/internal/seal"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/internal/stream"
	"github.com/millrace-streams/millrace/internal/telemetry/export"
	"github.com/millrace-streams/millrace/internal/upkeep"
	"github.com/millrace-streams/millrace/ratelimit"
)

// Run serves until ctx ends, then finishes the requests that it has accepted.
func (s *serveCommand) Run(ctx context.Context) (err error) {
	if err := s.check(); err != nil {
		return err
	}
	secure, err := s.loadTLS()
	if err != nil {
		return err
	}
	logger := s.newLogger()
	exports, err := export.ReadSettings(os.Getenv)
	if err != nil {
		return err
	}
	watch, err := export.Start(ctx, exports, logger)
	if err != nil {
		return err
	}
	defer watch.Stop()
	st, err := s.openStorage(ctx, watch.Telemetry, logger)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, st.index.Close()) }()
	listener, err := net.Listen("tcp", s.Listen)
	if err != nil {
		return fmt.Errorf("--listen: %w", err)
	}
	hello := greeting{address: listener.Addr(), anonymous: s.Anonymous, secure: secure != nil}
	if s.AdminKey == "" && !s.clustered() {
		if s.AdminKey, hello.keyIsNew, err = loadAdminKey(s.DataDir); err != nil {
			return fmt.Errorf("admin key: %w", err)
		}
		hello.key, hello.dataDir = s.AdminKey, s.DataDir
	}

	// Background work goes on while the server drains.
	background, stop := context.WithCancel(context.WithoutCancel(ctx))
	defer stop()
	if err := servePprof(background, s.PprofListen); err != nil {
		return err
	}
	go paceGC(background)
	running, stopServing := context.WithCancel(background)
	defer stopServing()
	handler := s.wire(running, background, st, watch, logger)
	context.AfterFunc(ctx, func() {
		s.drain(handler, logger)
		stopServing()
	})
	logger.Info("listening", "addr", listener.Addr().String(), "clustered", s.clustered())
	if !s.clustered() {
		hello.print(os.Stdout)
	}
	return s.serveHTTP(running, listener, secure, handler, logger)
}

func (s *serveCommand) wire(running, background context.Context, st storage, watch *export.Pipeline, logger *slog.Logger) *handlers.Router {
	share := int64(s.CacheSize) / 16
	states := state.New(st.index, 4*share, s.BackendTimeout)
	states.Clock = st.clock
	schemas := schema.NewChecker(states, share)
	options := stream.Options{
		BlockCacheSize: 10 * share, FrameCacheSize: share, UploadSlots: s.UploadSlots, FlushInterval: s.FlushInterval,
		DefaultStorageClass: s.DefaultStorageClass, ExpressBuffer: int64(s.ExpressBuffer), Observer: watch.Telemetry,
		Enforce: schemas.Enforce, Manifests: true, Full: st.full,
	}
	if st.journal != nil {
		options.InlineBuffer, options.AdmitsInline = int64(s.InlineBuffer), st.journal.AdmitsInline
	}
	log := stream.NewLog(states, st.store, options)
	context.AfterFunc(background, log.Close)
	frontend := &handlers.Frontend{
		Gate:            auth.NewGate(states, s.AdminKey, s.Anonymous),
		Counters:        st.counters,
		TrustedProxies:  s.trustedProxies(),
		Budget:          ratelimit.NewBudget(int64(s.MaxRequests), int64(s.BufferSize)),
		Logger:          logger,
		MaxBodySize:     int(s.MaxBodySize),
		LongPollTimeout: s.LongPollTimeout,
		SSEMaxAge:       s.SSEMaxAge,
		Telemetry:       watch.Telemetry,
		Running:         running,
	}
	go frontend.Budget.Run(background)
	go frontend.Gate.Run(background)
	keeper := &upkeep.Keeper{
		Log: log, State: states, Store: st.store, Journal: st.journal, Leases: st.leases, Scrub: st.scrub, Full: st.full, Troubles: st.troubles,
		Interval: s.UpkeepInterval, Grace: s.SweepGrace, Logger: logger,
	}
	if s.UpkeepInterval > 0 {
		go keeper.Run(running)
	}
	groups := group.New(states, log, s.GroupLease)
	watch.WatchLog(log.Stats)
	watch.WatchBudget(frontend.Budget.Load)
	watch.WatchJournal(st.journal.Lag)
	watch.WatchHedges(st.hedged.Copies)
	watch.WatchTroubles(st.troubles.Counts)
	watch.WatchUpkeep(keeper.Backlog, keeper.Passes)
	watch.WatchGroups(background, groups.Survey, logger)
	return handlers.NewRouter(frontend,
		durable.API(log),
		events.API(events.Services{Log: log, Groups: groups, Sealer: seal.New(states), Schemas: schema.NewRegistry(log, schemas)}),
		intake.API(log),
		s2.API(log),
		actyx.API(query.New(log), s.AppTokenLifetime),
		admin.API(log),
		console.API(s.Anonymous),
		handlers.ErrorReference(),
		handlers.Metrics(watch.Scrape, s.MetricsKey),
		openapi.API(),
		handlers.Health(handlers.Dependency{Name: "index", Ping: st.index.Ping, Troubles: st.troubles.Present}, handlers.Dependency{Name: "object store", Ping: st.store.Ping}),
	)
}

func (s *serveCommand) newLogger() *slog.Logger {
	options := &slog.HandlerOptions{Level: s.LogLevel}
	if s.LogFormat == "json" {
		return slog.New(slog.NewJSONHandler(os.Stderr, options))
	}
	return slog.New(slog.NewTextHandler(os.Stderr, options))
}
