package s2

import (
	"cmp"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/millrace-streams/millrace/internal/namespace"
	"github.com/millrace-streams/millrace/internal/stream"
)

// field tells a member that is left out, which changes nothing, from null, which asks for the default.
type field[T any] struct {
	sent  bool
	value *T
}

func fieldOf[T any](value *T) field[T] { return field[T]{value != nil, value} }

func (f *field[T]) UnmarshalJSONFrom(d *jsontext.Decoder) error {
	f.sent = true
	return json.UnmarshalDecode(d, &f.value)
}

// MarshalJSON is for encoding/json, which writes the answers.
func (f field[T]) MarshalJSON() ([]byte, error) { return json.Marshal(f.value) }

func (f field[T]) assign(to **T) {
	if f.sent {
		*to = f.value
	}
}

// streamConfig is S2's form of a stream's settings, and of a change to them.
type streamConfig struct {
	StorageClass  field[string]        `json:"storage_class"`
	Retention     field[retention]     `json:"retention_policy"`
	Timestamping  field[timestamping]  `json:"timestamping"`
	DeleteOnEmpty field[deleteOnEmpty] `json:"delete_on_empty"`
}

type retention struct {
	Age      *uint64   `json:"age,omitzero"`
	Infinite *struct{} `json:"infinite,omitzero"`
}

type timestamping struct {
	Mode     field[string] `json:"mode"`
	Uncapped field[bool]   `json:"uncapped"`
}

type deleteOnEmpty struct {
	MinAge field[uint64] `json:"min_age_secs"`
}

var timeModes = map[string]stream.TimeMode{
	"client-prefer":  stream.PreferWriterTime,
	"client-require": stream.RequireWriterTime,
	"arrival":        stream.ArrivalTime,
}

// check takes nil for no settings.
func (c *streamConfig) check() error {
	if c == nil {
		return nil
	}
	if class := c.StorageClass.value; class != nil && !stream.IsStorageClass(*class) {
		return badJSON.errorf("storage_class must be standard or express, not %.40q", *class)
	}
	if t := c.Timestamping.value; t != nil && t.Mode.value != nil {
		if _, ok := timeModes[*t.Mode.value]; !ok {
			return badJSON.errorf("timestamping.mode must be client-prefer, client-require or arrival, not %.40q", *t.Mode.value)
		}
	}
	if d := c.DeleteOnEmpty.value; d != nil && valueOf(d.MinAge.value) > stream.MaxTTL {
		return invalid.errorf("delete_on_empty.min_age_secs must be at most %d", stream.MaxTTL)
	}
	switch r := c.Retention.value; {
	case r == nil:
	case (r.Age == nil) == (r.Infinite == nil):
		return badJSON.errorf("retention_policy must have either age or infinite")
	case r.Age != nil && (*r.Age == 0 || *r.Age > stream.MaxTTL):
		return invalid.errorf("retention_policy.age must be from 1 to %d seconds", stream.MaxTTL)
	}
	return nil
}

// over returns s with the changes that c, which has been checked, asks for. c may be nil.
func (c *streamConfig) over(s namespace.StreamSettings) namespace.StreamSettings {
	if c == nil {
		return s
	}
	c.StorageClass.assign(&s.StorageClass)
	if r := c.Retention.value; r != nil {
		s.RetentionAge = new(int64(valueOf(r.Age)))
	} else if c.Retention.sent {
		s.RetentionAge = nil
	}
	if t := c.Timestamping.value; t != nil {
		convert(t.Mode, func(name string) string { return string(timeModes[name]) }).assign(&s.TimeMode)
		t.Uncapped.assign(&s.Uncapped)
	} else if c.Timestamping.sent {
		s.TimeMode, s.Uncapped = nil, nil
	}
	if d := c.DeleteOnEmpty.value; d != nil {
		convert(d.MinAge, func(age uint64) int64 { return int64(age) }).assign(&s.DeleteOnEmpty)
	} else if c.DeleteOnEmpty.sent {
		s.DeleteOnEmpty = nil
	}
	return s
}

func convert[From, To any](f field[From], to func(From) To) field[To] {
	if f.value == nil {
		return field[To]{sent: f.sent}
	}
	return fieldOf(new(to(*f.value)))
}

func valueOf[T any](p *T) (value T) {
	if p != nil {
		value = *p
	}
	return value
}

// describeSettings shows what is left open as null.
func describeSettings(s namespace.StreamSettings) *streamConfig {
	var c streamConfig
	if s.StorageClass != nil {
		c.StorageClass = fieldOf(new(cmp.Or(*s.StorageClass, stream.Standard)))
	}
	if age := valueOf(s.RetentionAge); age > 0 {
		c.Retention = fieldOf(&retention{Age: new(uint64(age))})
	} else if s.RetentionAge != nil {
		c.Retention = fieldOf(&retention{Infinite: &struct{}{}})
	}
	if s.TimeMode != nil || s.Uncapped != nil {
		c.Timestamping = fieldOf(&timestamping{Uncapped: fieldOf(s.Uncapped)})
	}
	for name, mode := range timeModes {
		if s.TimeMode != nil && *s.TimeMode == string(mode) {
			c.Timestamping.value.Mode = fieldOf(&name)
		}
	}
	if s.DeleteOnEmpty != nil {
		c.DeleteOnEmpty = fieldOf(&deleteOnEmpty{fieldOf(new(uint64(*s.DeleteOnEmpty)))})
	}
	return &c
}

func settingsOf(c stream.Config) namespace.StreamSettings {
	return namespace.StreamSettings{
		StorageClass: &c.StorageClass, RetentionAge: &c.RetentionAge, DeleteOnEmpty: &c.DeleteOnEmpty,
		TimeMode: new(string(c.Timestamping.Mode)), Uncapped: &c.Timestamping.Uncapped,
	}
}

// withSettings gives what is left open the log's own defaults. So records are kept for ever,
// where S2 keeps them for a week: nobody should lose their only copy to a default.
func withSettings(c stream.Config, s namespace.StreamSettings) stream.Config {
	c.StorageClass, c.RetentionAge, c.DeleteOnEmpty = valueOf(s.StorageClass), valueOf(s.RetentionAge), valueOf(s.DeleteOnEmpty)
	c.Timestamping = stream.Timestamping{Mode: stream.TimeMode(valueOf(s.TimeMode)), Uncapped: valueOf(s.Uncapped)}
	return c
}

// basinConfig is S2's form of a basin's settings, and of a change to them.
type basinConfig struct {
	Defaults       field[streamConfig] `json:"default_stream_config"`
	Cipher         *string             `json:"stream_cipher"`
	CreateOnAppend *bool               `json:"create_stream_on_append"`
	CreateOnRead   *bool               `json:"create_stream_on_read"`
}

func (b *basinConfig) check() error {
	if b.Cipher != nil {
		return invalid.errorf("stream_cipher is not offered, since client-supplied encryption keys are not")
	}
	return b.Defaults.value.check()
}

func (b *basinConfig) over(c namespace.Config) namespace.Config {
	c.CreateOnAppend = *cmp.Or(b.CreateOnAppend, &c.CreateOnAppend)
	c.CreateOnRead = *cmp.Or(b.CreateOnRead, &c.CreateOnRead)
	if b.Defaults.sent && b.Defaults.value == nil {
		c.Defaults = namespace.StreamSettings{}
	}
	c.Defaults = b.Defaults.value.over(c.Defaults)
	return c
}

func describeBasinConfig(c namespace.Config) basinConfig {
	b := basinConfig{CreateOnAppend: &c.CreateOnAppend, CreateOnRead: &c.CreateOnRead}
	if c.Defaults != (namespace.StreamSettings{}) {
		b.Defaults = fieldOf(describeSettings(c.Defaults))
	}
	return b
}
