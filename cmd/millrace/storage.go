package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/auth"
	"github.com/millrace-streams/millrace/internal/clock"
	"github.com/millrace-streams/millrace/internal/datadir"
	"github.com/millrace-streams/millrace/internal/journal"
	"github.com/millrace-streams/millrace/internal/telemetry"
	"github.com/millrace-streams/millrace/internal/trouble"
	"github.com/millrace-streams/millrace/internal/upkeep"
	"github.com/millrace-streams/millrace/ratelimit"
	"github.com/millrace-streams/millrace/segment"
)

const adminKeyFile = "admin.key"

// storage is where a frontend's state lives. Its index must be closed.
type storage struct {
	index    index.Index
	store    segment.Store
	counters ratelimit.Counters
	clock    *clock.Clock
	troubles *trouble.Board
	// These are nil for the embedded server.
	journal *journal.Journal
	leases  upkeep.Leases
	hedged  *segment.Hedged
	// These are nil for a cluster.
	full  func() bool
	scrub func(namespaces ...string) error
}

func (s *serveCommand) openStorage(ctx context.Context, measure *telemetry.Telemetry, logger *slog.Logger) (storage, error) {
	troubles := trouble.NewBoard(logger)
	st := storage{troubles: troubles, clock: &clock.Clock{Troubles: troubles}}
	if !s.clustered() {
		dir, err := datadir.Open(s.DataDir, troubles, st.clock)
		if err != nil {
			return st, fmt.Errorf("data directory %s: %w", s.DataDir, err)
		}
		st.index, st.store, st.counters = measure.Index(dir), measure.Store(dir.Store), ratelimit.NewMemoryCounters(s.RateLimitWindow)
		st.full, st.scrub = dir.Full, dir.Scrub
		return st, nil
	}
	bucket, ix, err := s.openCluster(ctx, logger)
	if err != nil {
		return st, err
	}
	st.hedged = segment.Hedge(measure.Store(bucket))
	st.store = st.hedged
	st.journal, err = journal.Open(ctx, ix, st.store, journal.Options{
		Ack: s.Ack, Timeout: s.BackendTimeout, FlushInterval: s.FlushInterval, Keep: s.SweepGrace,
		Logger: logger, Troubles: troubles, Clock: st.clock, StoreTime: bucket.Time,
	})
	if err != nil {
		return st, errors.Join(err, ix.Close())
	}
	st.index, st.leases, st.counters = measure.Index(st.journal), st.journal, ratelimit.NewRedisCounters(ix.Client(), s.RateLimitWindow, logger)
	return st, nil
}

// openCluster connects for writing. The index must be closed.
func (s *storageFlags) openCluster(ctx context.Context, logger *slog.Logger) (*segment.S3Store, *index.Redis, error) {
	redis.SetLogger(redisLogger{logger})
	storeCtx, cancel := context.WithTimeout(ctx, s.BackendTimeout)
	defer cancel()
	bucket, err := segment.OpenS3(storeCtx, s.s3Config())
	if err != nil {
		return nil, nil, err
	}
	indexCtx, cancel := context.WithTimeout(ctx, s.BackendTimeout)
	defer cancel()
	ix, err := index.OpenRedis(indexCtx, s.RedisURL, s.BackendTimeout)
	return bucket, ix, err
}

// loadAdminKey returns the data directory's key, and makes one if there is none.
func loadAdminKey(dir string) (key string, isNew bool, err error) {
	path := filepath.Join(dir, adminKeyFile)
	stored, err := os.ReadFile(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return "", false, err
	}
	if key = strings.TrimSpace(string(stored)); key != "" {
		return key, false, nil
	}
	key = auth.NewSecret()
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return "", false, err
	}
	_, err = f.WriteString(key + "\n")
	return key, true, errors.Join(err, f.Sync(), f.Close(), segment.SyncDir(dir))
}

// redisLogger takes go-redis's notes on its connections. The requests that they fail are logged anyway.
type redisLogger struct{ *slog.Logger }

func (l redisLogger) Printf(ctx context.Context, format string, args ...any) {
	l.DebugContext(ctx, "redis client", "note", fmt.Sprintf(format, args...))
}
