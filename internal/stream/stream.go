package stream

import (
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/millrace-streams/millrace/internal/clock"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/state"
)

const (
	// MaxNameSize is in bytes.
	MaxNameSize = 512
	// reservedSegment is kept for the Durable Streams protocol's own routes.
	reservedSegment = "__ds"

	// JSON is the content type of streams whose every record is one JSON value.
	JSON = "application/json"
	// Binary is the content type of streams that were given none.
	Binary = "application/octet-stream"
)

// Ref names a stream.
type Ref struct {
	Namespace, Name string
	// Only, if set, is the number that the stream must have: a successor under its name will not do.
	Only uint64
}

func (r Ref) key() string { return state.StreamKey(r.Name) }

// CheckName says why a stream cannot be created with this name, if so.
// Names never reach a path or a Redis key, so no character is syntax.
func CheckName(name string) error {
	switch first, _, _ := strings.Cut(name, "/"); {
	case name == "" || len(name) > MaxNameSize:
		return fault.New(fault.Invalid, "a stream name must be 1 to %d bytes long", MaxNameSize)
	case !utf8.ValidString(name):
		return fault.New(fault.Invalid, "a stream name must be valid UTF-8")
	case strings.ContainsFunc(name, unicode.IsControl):
		return fault.New(fault.Invalid, "a stream name must not hold control characters")
	case first == reservedSegment:
		return fault.New(fault.Invalid, "stream names under %s are reserved", reservedSegment)
	}
	return nil
}

// Config is what a stream's creator chooses.
type Config struct {
	ContentType string `json:"type"`
	// TTL is how many seconds the stream lives without a read or write.
	TTL *int64 `json:"ttl,omitempty"`
	// ExpiresAt is in Unix milliseconds. At most one of it and TTL is set.
	ExpiresAt *int64 `json:"expires,omitempty"`
	// Partitions share out the reading of events. Zero counts as one.
	Partitions int `json:"partitions,omitempty"`
	// RetentionAge is how many seconds records are kept. Zero is for ever.
	RetentionAge int64 `json:"keepAge,omitempty"`
	// RetentionBytes is how much of the latest records is kept, before compression. Zero is all.
	RetentionBytes int64 `json:"keepBytes,omitempty"`
	// SchemaEnforced admits only records that match the schema of their type.
	SchemaEnforced bool `json:"schemas,omitempty"`
	// Queryable puts a JSON stream in its namespace's Catalog.
	Queryable bool `json:"queryable,omitempty"`
	// Timestamping says what becomes of the times that writers give their records.
	Timestamping Timestamping `json:"times,omitzero"`
	// StorageClass is Standard, Express, or empty for the server's default.
	StorageClass string `json:"class,omitempty"`
	// DeleteOnEmpty is how many seconds old a stream without records must be to be deleted. Zero is never.
	DeleteOnEmpty int64 `json:"deleteOnEmpty,omitempty"`
}

// The storage classes. The values are stored.
const (
	Standard = "standard"
	Express  = "express"
)

// IsStorageClass reports whether a user has named one.
func IsStorageClass(name string) bool { return name == Standard || name == Express }

// Stream is what the index holds under a name. Values are shared: copy one to change it.
type Stream struct {
	// Number is never reused, so nothing of a deleted stream reaches its successor.
	Number  uint64 `json:"n"`
	Created int64  `json:"created"`
	// Marked is false for a stream from format version 1, and its forks, whose offsets show no mark. See Place.
	Marked bool `json:"m,omitempty"`
	Config
	// Revision rises with each change of Config and schemas, on which the preparing of records depends.
	// It follows the clock, so that one which was lost with Redis, and may still be cached, is not used again.
	Revision uint64 `json:"rev,omitempty"`
	// Outgrown lists the partition counts that the stream had before, in order.
	Outgrown []int `json:"outgrown,omitempty"`
	// IdleUntil is when a stream with a TTL expires unless it is used, in Unix milliseconds.
	IdleUntil int64 `json:"idle,omitempty"`

	Closed bool `json:"closed,omitempty"`

	// Fence is the token of the last fence command.
	Fence string `json:"fence,omitempty"`

	// Freed follows the start of the log, a pass of upkeep behind. Records before it are freed unless
	// a fork needs them, so no new fork may inherit them.
	Freed uint64 `json:"freed,omitempty"`

	Origin *Origin `json:"origin,omitempty"`
	Forks  int     `json:"forks,omitempty"`
	// Deleted marks a stream that is kept only for its forks.
	Deleted bool `json:"deleted,omitempty"`
}

// IsJSON reports whether every record is one JSON value.
func (c *Config) IsJSON() bool { return SameType(c.ContentType, JSON) }

// PartitionCount is at least one.
func (c *Config) PartitionCount() int { return max(c.Partitions, 1) }

// MediaType is a content type without its parameters, in lower case.
func MediaType(contentType string) string {
	mediaType, _, _ := strings.Cut(contentType, ";")
	return strings.ToLower(strings.TrimSpace(mediaType))
}

// SameType compares content types, ignoring case and parameters.
func SameType(a, b string) bool { return a == b || MediaType(a) == MediaType(b) }

// usable says why s, which may be nil, cannot be read or written at a time.
func (s *Stream) usable(ref Ref, now clock.Reading) error {
	switch {
	case s == nil, s.expired(now) && s.Forks == 0, ref.Only != 0 && s.Number != ref.Only:
		return notFound(ref.Name)
	case s.Deleted, s.expired(now):
		return fault.New(fault.Gone, "stream %q was deleted, and is kept only for its forks", ref.Name)
	}
	return nil
}

func notFound(name string) error { return fault.New(fault.NotFound, "stream %q does not exist", name) }

func getStream(tx *state.Tx, name string) (*Stream, error) {
	return state.Get[Stream](tx, state.StreamKey(name))
}

func putStream(tx *state.Tx, name string, s *Stream) error {
	return state.Put(tx, state.StreamKey(name), s)
}
