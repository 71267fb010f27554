package events

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"net/url"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/auth"
	"github.com/millrace-streams/millrace/internal/event"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/isotime"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/internal/stream"
)

const (
	defaultPartitions = 8
	// maxRetentionBytes is the largest number that every JSON client reads exactly.
	maxRetentionBytes = 1<<53 - 1
)

// settings are what may be set when a stream is created, and changed later.
type settings struct {
	Partitions *int `json:"partitions"`
	// The retention limits are raw because null, which lifts one, differs from leaving it as it is.
	RetentionSeconds  jsontext.Value `json:"retention_seconds"`
	RetentionBytes    jsontext.Value `json:"retention_bytes"`
	SchemaEnforcement *bool          `json:"schema_enforcement"`
	Queryable         *bool          `json:"queryable"`
	StorageClass      *string        `json:"storage_class"`
}

// apply notes what is wrong, and changes c by the rest. least is the partitions that the stream has already.
func (s *settings) apply(c *stream.Config, least int, p *handlers.Problems) {
	if s.Partitions != nil {
		if *s.Partitions < 1 || *s.Partitions > event.MaxPartitions {
			p.Add("partitions", fmt.Sprintf("must be from 1 to %d", event.MaxPartitions), "Use at least as many as a consumer group will have members.")
		} else if *s.Partitions < least {
			p.Add("partitions", fmt.Sprintf("is %d now, and can only grow", least), "Create another stream if you need fewer.")
		}
		c.Partitions = *s.Partitions
	}
	applyRetention("retention_seconds", s.RetentionSeconds, stream.MaxTTL, &c.RetentionAge, p)
	applyRetention("retention_bytes", s.RetentionBytes, maxRetentionBytes, &c.RetentionBytes, p)
	if s.SchemaEnforcement != nil {
		c.SchemaEnforced = *s.SchemaEnforcement
	}
	if s.StorageClass != nil {
		if c.StorageClass = *s.StorageClass; !stream.IsStorageClass(c.StorageClass) {
			p.Add("storage_class", "must be standard or express", "Use express for the lowest latency.")
		}
	}
	if s.Queryable != nil {
		if c.Queryable = *s.Queryable; c.Queryable && !c.IsJSON() {
			p.Add("queryable", "is only for JSON streams", "Create a stream with the content type application/json.")
		}
	}
}

func applyRetention(field string, sent jsontext.Value, most int64, limit *int64, p *handlers.Problems) {
	if sent == nil {
		return
	}
	var n *int64
	if err := json.Unmarshal(sent, &n); err != nil || n != nil && (*n < 1 || *n > most) {
		p.Add(field, fmt.Sprintf("must be a whole number from 1 to %d, or null", most), "Send null for no limit.")
	}
	if *limit = 0; n != nil {
		*limit = *n
	}
}

type description struct {
	ID                string `json:"id"`
	Name              string `json:"name"`
	ContentType       string `json:"content_type"`
	Partitions        int    `json:"partitions"`
	RetentionSeconds  *int64 `json:"retention_seconds"`
	RetentionBytes    *int64 `json:"retention_bytes"`
	SchemaEnforcement bool   `json:"schema_enforcement"`
	Queryable         bool   `json:"queryable"`
	StorageClass      string `json:"storage_class"`
	Closed            bool   `json:"closed"`
	CreatedAt         string `json:"created_at"`
	FirstSequence     uint64 `json:"first_sequence"`
	NextSequence      uint64 `json:"next_sequence"`
	BytesAppended     uint64 `json:"bytes_appended"`
}

func (s *server) describe(v *stream.View) description {
	d := description{
		ID: v.ID(), Name: v.Name, ContentType: v.ContentType, Partitions: v.PartitionCount(), SchemaEnforcement: v.SchemaEnforced,
		Queryable: v.Queryable, StorageClass: s.Log.StorageClass(&v.Config), Closed: v.Closed, CreatedAt: isotime.Format(time.UnixMilli(v.Created)),
		FirstSequence: v.Start, NextSequence: v.Next, BytesAppended: v.Bytes,
	}
	if v.RetentionAge > 0 {
		d.RetentionSeconds = &v.RetentionAge
	}
	if v.RetentionBytes > 0 {
		d.RetentionBytes = &v.RetentionBytes
	}
	return d
}

func (s *server) createStream(c *handlers.Call) error {
	var request struct {
		Name string `json:"name"`
		settings
	}
	if err := c.DecodeSettings(&request); err != nil {
		return err
	}
	var p handlers.Problems
	if err := stream.CheckName(request.Name); err != nil {
		p.Add("name", err.Error(), "Use a name such as user-activity.")
	}
	config := stream.Config{ContentType: stream.JSON, Partitions: defaultPartitions, Queryable: true}
	if request.apply(&config, 0, &p); p != nil {
		return p.Err()
	}
	if err := c.Allow(auth.CreateStream, request.Name); err != nil {
		return err
	}
	ref := stream.Ref{Namespace: c.Namespace, Name: request.Name}
	created, err := s.Log.Create(c.Context(), ref, stream.Creation{Config: config})
	if err != nil {
		return err
	}
	if !created.New {
		return fault.Wrap(fault.Conflict, handlers.Code("STREAM_ALREADY_EXISTS"), "stream %q already exists", request.Name)
	}
	c.W.Header().Set("Location", streamsPath+"/"+url.PathEscape(request.Name))
	c.SendJSON(http.StatusCreated, s.describe(&stream.View{Ref: ref, Stream: created.Stream}))
	return nil
}

func (s *server) getStream(c *handlers.Call) error {
	v, err := s.Log.Stat(c.Context(), c.Ref)
	if err == nil {
		c.SendJSON(http.StatusOK, s.describe(v))
	}
	return err
}

func (s *server) patchStream(c *handlers.Call) error {
	var request settings
	if err := c.DecodeSettings(&request); err != nil {
		return err
	}
	_, err := s.Log.Reconfigure(c.Ref, func(_ *state.Tx, changed *stream.Stream) error {
		var p handlers.Problems
		request.apply(&changed.Config, changed.PartitionCount(), &p)
		return p.Err()
	})
	if err != nil {
		return err
	}
	return s.getStream(c)
}

func (s *server) deleteStream(c *handlers.Call) error {
	err := s.Log.Delete(c.Ref)
	if err == nil {
		c.SendStatus(http.StatusNoContent)
	}
	return err
}

// pagination ends a listing.
type pagination struct {
	NextCursor *string `json:"next_cursor"`
	HasMore    bool    `json:"has_more"`
	Count      int     `json:"count"`
}

// after is the name that a listing goes on from. It needs no seal: a forged one only skips names.
func (p *parameters) after() string {
	name, err := base64.RawURLEncoding.DecodeString(p.text("cursor"))
	if err != nil {
		p.problems.Add("cursor", "is not one that this listing gave out", "Send next_cursor unchanged.")
	}
	return string(name)
}

func (p *pagination) continueAfter(name string) {
	p.HasMore, p.NextCursor = true, new(base64.RawURLEncoding.EncodeToString([]byte(name)))
}

func (s *server) listStreams(c *handlers.Call) error {
	p, err := parseParameters(c)
	if err != nil {
		return err
	}
	prefix, after, limit := p.text("prefix"), p.after(), p.limit()
	if err := p.problems.Err(); err != nil {
		return err
	}
	var (
		listed []stream.Listed
		pages  pagination
	)
	for entry, err := range s.Log.List(c.Context(), c.Namespace, prefix, after) {
		if err != nil {
			return err
		}
		if c.Allow(auth.ListStreams, entry.Name) != nil {
			continue
		}
		if len(listed) == limit {
			pages.continueAfter(listed[limit-1].Name)
			break
		}
		listed = append(listed, entry)
	}
	views, err := s.Log.Views(c.Context(), c.Namespace, listed)
	if err != nil {
		return err
	}
	streams := make([]description, len(views))
	for i, v := range views {
		streams[i] = s.describe(v)
	}
	pages.Count = len(streams)
	c.SendJSON(http.StatusOK, map[string]any{"streams": streams, "pagination": pages})
	return nil
}
