package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/datadir"
	"github.com/millrace-streams/millrace/segment"
)

// storageFlags say where a deployment is, for every command.
type storageFlags struct {
	DataDir        string        `default:"./millrace-data" group:"Storage" help:"Where the embedded server keeps everything."`
	RedisURL       string        `name:"redis-url" placeholder:"URL" group:"Storage" help:"Redis for the index: redis://[user:password@]host:port[/db], redis+sentinel://host:port,host:port/name or redis+cluster://host:port,host:port. For TLS write rediss."`
	S3Bucket       string        `name:"s3-bucket" env:"MILLRACE_S3_BUCKET" placeholder:"NAME" group:"Storage" help:"Bucket for segments. Credentials and region come from the standard AWS chain."`
	S3Endpoint     string        `name:"s3-endpoint" env:"MILLRACE_S3_ENDPOINT" placeholder:"URL" group:"Storage" help:"An S3-compatible store to use instead of AWS."`
	S3Prefix       string        `name:"s3-prefix" env:"MILLRACE_S3_PREFIX" placeholder:"PREFIX" group:"Storage" help:"Keep all objects under this prefix."`
	BackendTimeout time.Duration `default:"10s" group:"Storage" help:"Time allowed for a step against Redis or S3. An append is answered within twice this."`
}

func (s *storageFlags) clustered() bool { return s.RedisURL != "" }

func (s *storageFlags) checkStorage() error {
	switch {
	case s.clustered() && s.S3Bucket == "":
		return errors.New("--redis-url needs --s3-bucket: a cluster keeps its index in Redis and its records in a bucket")
	case !s.clustered() && s.S3Bucket != "":
		return errors.New("--s3-bucket needs --redis-url: a cluster keeps its index in Redis and its records in a bucket")
	case !s.clustered() && s.S3Endpoint+s.S3Prefix != "":
		return errors.New("--s3-endpoint and --s3-prefix need --s3-bucket and --redis-url")
	case s.BackendTimeout <= 0:
		return errors.New("--backend-timeout must be above zero")
	}
	return nil
}

func (s *storageFlags) s3Config() segment.S3Config {
	return segment.S3Config{Bucket: s.S3Bucket, Endpoint: s.S3Endpoint, Prefix: s.S3Prefix}
}

// viewStore opens the objects of a deployment, and neither creates nor changes any.
func (s *storageFlags) viewStore(ctx context.Context) (segment.Store, error) {
	if s.S3Bucket == "" {
		store, err := segment.ViewDir(filepath.Join(s.DataDir, datadir.ObjectsDir))
		if err != nil {
			return nil, fmt.Errorf("%s is not a data directory: %w", s.DataDir, err)
		}
		return store, nil
	}
	ctx, cancel := context.WithTimeout(ctx, s.BackendTimeout)
	defer cancel()
	config := s.s3Config()
	config.ReadOnly = true
	return segment.OpenS3(ctx, config)
}

// viewIndex opens the index of a deployment for reading. It must be closed.
func (s *storageFlags) viewIndex(ctx context.Context) (index.Index, error) {
	if !s.clustered() {
		ix, err := index.ViewEmbedded(filepath.Join(s.DataDir, datadir.IndexFile))
		if errors.Is(err, index.ErrInUse) {
			return nil, fmt.Errorf("%w; stop the server first", err)
		}
		return ix, err
	}
	redis.SetLogger(redisLogger{slog.New(slog.DiscardHandler)})
	ctx, cancel := context.WithTimeout(ctx, s.BackendTimeout)
	defer cancel()
	return index.ViewRedis(ctx, s.RedisURL, s.BackendTimeout)
}
