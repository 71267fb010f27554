package main

import (
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net/netip"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/millrace-streams/millrace/internal/auth"
	"github.com/millrace-streams/millrace/internal/journal"
	"github.com/millrace-streams/millrace/segment"
)

type serveCommand struct {
	Listen         string    `default:"127.0.0.1:4437" help:"Address for HTTP/1.1 and cleartext HTTP/2."`
	TLSCert        string    `name:"tls-cert" placeholder:"FILE" help:"PEM certificate chain. With --tls-key, the address serves HTTP/1.1 and HTTP/2 over TLS only."`
	TLSKey         string    `name:"tls-key" placeholder:"FILE" help:"PEM private key of --tls-cert."`
	AdminKey       string    `placeholder:"KEY" help:"The key with every right. Embedded: generated on first start if not given."`
	Anonymous      bool      `help:"Let requests without credentials use streams."`
	TrustedProxies []network `placeholder:"CIDR" help:"Proxies whose X-Forwarded-For is believed: addresses or ranges, separated by commas."`

	DrainDelay time.Duration `default:"0s" help:"On SIGTERM, how long to go on serving while /readyz fails, so that a load balancer turns away first."`

	storageFlags
	Ack                 journal.Ack `default:"auto" enum:"journal,class,index,auto" group:"Storage" help:"Answer once a commit is in the bucket (journal) or in Redis (index). class is journal for standard streams and index for express ones. auto is class on a Redis that syncs every write and has never had a replica, and else journal."`
	DefaultStorageClass string      `default:"standard" enum:"standard,express" group:"Storage" help:"For streams that choose none. An express append need not wait for the bucket: see --ack."`
	ExpressBuffer       byteSize    `default:"256MiB" group:"Storage" help:"Express records that one frontend may have waiting in the index, before compression. Past it they are uploaded."`
	InlineBuffer        byteSize    `default:"32MiB" group:"Storage" help:"The same for the small appends of a cluster's standard streams. Past it, or with 0, they are uploaded before their commit, which takes a second round trip."`

	UpkeepInterval time.Duration `default:"10s" group:"Upkeep" help:"Pause between passes of compaction and retention. With 0 this frontend leaves upkeep to the others."`
	SweepGrace     time.Duration `default:"10m" group:"Upkeep" help:"How old a segment must be before it is deleted for having no use. Journal slots that a checkpoint has replaced stay as long, but two minutes at most."`

	FlushInterval time.Duration `default:"0s" group:"Tuning" help:"Least time between a namespace's journal slots, and between a frontend's uploads for it. Raise it where PUTs cost money."`
	UploadSlots   int           `default:"4" group:"Tuning" help:"Uploads of one namespace that may overlap."`
	CacheSize     byteSize      `default:"256MiB" group:"Tuning" help:"Memory for cached blocks, frames and index values."`

	LongPollTimeout  time.Duration `default:"20s" group:"Limits" help:"How long a Durable Streams long-poll waits."`
	SSEMaxAge        time.Duration `name:"sse-max-age" default:"45s" group:"Limits" help:"How long an SSE response lasts before its client must reconnect."`
	GroupLease       time.Duration `default:"30s" group:"Limits" help:"How long a silent member of a consumer group keeps its partitions."`
	MaxBodySize      byteSize      `default:"16MiB" group:"Limits" help:"Largest request body."`
	BufferSize       byteSize      `default:"256MiB" group:"Limits" help:"Memory for the request and response bodies in progress."`
	MaxRequests      int           `default:"50000" group:"Limits" help:"Requests in progress, followers included."`
	RateLimitWindow  time.Duration `default:"1m" group:"Limits" help:"The period that rate limits count over."`
	AppTokenLifetime time.Duration `default:"24h" group:"Limits" help:"How long a token from /api/v2/auth is valid."`

	LogLevel    slog.Level `default:"info" group:"Diagnostics" help:"debug, info, warn or error. debug logs every request."`
	LogFormat   string     `default:"text" enum:"text,json" group:"Diagnostics" help:"text or json."`
	MetricsKey  string     `placeholder:"KEY" group:"Diagnostics" help:"A key that may read /metrics and nothing else. Without it, that takes the admin key."`
	PprofListen string     `placeholder:"ADDRESS" group:"Diagnostics" help:"Serve Go profiles here, with no credentials."`
}

// buffersPerBody leaves room for a body as sent, decompressed, and encoded again for a reader.
const buffersPerBody = 4

func (s *serveCommand) check() error {
	if err := s.checkStorage(); err != nil {
		return err
	}
	switch {
	case s.clustered() && s.AdminKey == "" && !s.Anonymous:
		return errors.New("a cluster needs --admin-key, the same on every frontend, or --anonymous")
	case (s.TLSCert == "") != (s.TLSKey == ""):
		return errors.New("--tls-cert and --tls-key need each other")
	case s.MaxBodySize < 1 || s.MaxBodySize > segment.MaxRecordSize:
		return fmt.Errorf("--max-body-size must be from 1 byte to %s", humanize.IBytes(segment.MaxRecordSize))
	case s.BufferSize < buffersPerBody*s.MaxBodySize:
		return fmt.Errorf("--buffer-size must be at least %d times --max-body-size", buffersPerBody)
	case s.UploadSlots < 1 || s.MaxRequests < 1:
		return errors.New("--upload-slots and --max-requests must be at least 1")
	case s.LongPollTimeout <= 0 || s.SSEMaxAge <= 0:
		return errors.New("--long-poll-timeout and --sse-max-age must be above zero")
	case s.DrainDelay < 0:
		return errors.New("--drain-delay must not be negative")
	case s.RateLimitWindow < time.Second:
		return errors.New("--rate-limit-window must be at least 1s")
	case s.AppTokenLifetime < time.Second:
		return errors.New("--app-token-lifetime must be at least 1s")
	case s.GroupLease < 100*time.Millisecond:
		return errors.New("--group-lease must be at least 100ms")
	case s.UpkeepInterval < 0 || s.SweepGrace <= 0:
		return errors.New("--upkeep-interval must not be negative, and --sweep-grace must be above zero")
	case s.FlushInterval < 0 || s.FlushInterval > s.BackendTimeout/2:
		return errors.New("--flush-interval must be from zero to half of --backend-timeout")
	}
	return nil
}

// network is a flag such as 10.0.0.0/8.
type network struct{ prefix netip.Prefix }

func (n *network) UnmarshalText(text []byte) (err error) {
	n.prefix, err = auth.ParseNetwork(strings.TrimSpace(string(text)))
	return err
}

func (s *serveCommand) trustedProxies() (prefixes []netip.Prefix) {
	for _, n := range s.TrustedProxies {
		prefixes = append(prefixes, n.prefix)
	}
	return prefixes
}

// byteSize is a flag such as 256MiB.
type byteSize int64

func (b *byteSize) UnmarshalText(text []byte) error {
	size, err := humanize.ParseBytes(string(text))
	if err != nil || size > math.MaxInt64>>8 {
		return fmt.Errorf("%q is not a size such as 256MiB", text)
	}
	*b = byteSize(size)
	return nil
}
