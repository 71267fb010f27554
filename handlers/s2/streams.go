package s2

import (
	"cmp"
	"net/http"
	"strings"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/auth"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/namespace"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/internal/stream"
)

// maxCreations bounds how often one request creates a stream that others keep deleting.
const maxCreations = 3

var errKeepsVanishing = fault.New(fault.Unavailable, "the stream keeps being deleted; nothing was written")

type streamInfo struct {
	Name      string `json:"name"`
	CreatedAt string `json:"created_at"`
	// These are always null: a stream is deleted at once, and none is encrypted with a client's key.
	DeletedAt *string `json:"deleted_at"`
	Cipher    *string `json:"cipher"`
}

func describeStream(c *handlers.Call, name string, s *stream.Stream) streamInfo {
	return streamInfo{Name: strings.TrimPrefix(name, c.Key.StreamPrefix()), CreatedAt: formatMillis(s.Created)}
}

// isHome reports whether the call's basin counts as existing even before its first stream.
// It does for a key from /v2/keys, which is made for one namespace and cannot create basins.
func isHome(c *handlers.Call) bool { return c.Key.Wording == nil && c.Namespace == c.Key.Namespace }

// basinOf returns the call's basin, or says why it cannot be used.
func (s *server) basinOf(c *handlers.Call) (namespace.Namespace, error) {
	n, err := s.log.Namespaces().Get(c.Context(), c.Namespace)
	if err != nil || n.Phase == namespace.Absent && isHome(c) {
		return n, err
	}
	return n, n.Usable()
}

// blameBasin replaces a stream's absence with its basin's, if that is the reason.
func (s *server) blameBasin(c *handlers.Call, err error) error {
	if !fault.Is(err, fault.NotFound) {
		return err
	}
	_, basinErr := s.basinOf(c)
	return cmp.Or(basinErr, err)
}

func (s *server) create(c *handlers.Call, ref stream.Ref, settings namespace.StreamSettings, token []byte) (stream.Created, error) {
	return s.log.Create(c.Context(), ref, stream.Creation{Config: withSettings(stream.Config{}, settings), Token: token, NeedsNamespace: !isHome(c)})
}

// createOnDemand runs try, which uses the stream c.Ref. If that is missing and its basin creates
// streams on append, or on read, it creates the stream and runs try again.
func (s *server) createOnDemand(c *handlers.Call, forAppend bool, try func() error) error {
	for range maxCreations {
		missing := try()
		if !fault.Is(missing, fault.NotFound) {
			return missing
		}
		basin, err := s.basinOf(c)
		if wanted := forAppend && basin.Config.CreateOnAppend || !forAppend && basin.Config.CreateOnRead; err != nil || !wanted {
			return cmp.Or(err, missing)
		}
		settings, err := settingsInHeader(c)
		if err != nil {
			return err
		}
		// Losing a race to create it is as good as winning.
		if _, err := s.create(c, c.Ref, settings.Or(basin.Config.Defaults), nil); err != nil {
			return err
		}
	}
	return errKeepsVanishing
}

// settingsInHeader are those that an append or read asks for, in case it creates its stream.
func settingsInHeader(c *handlers.Call) (none namespace.StreamSettings, err error) {
	sent := c.R.Header["S2-Stream-Config"]
	if len(sent) == 0 {
		return none, nil
	}
	var config *streamConfig
	if err = handlers.DecodeJSON([]byte(strings.Join(sent, ",")), &config); err == nil {
		err = config.check()
	}
	if err != nil {
		return none, badHeader.errorf("s2-stream-config: %s", fault.Of(err).Message)
	}
	return config.over(none), nil
}

func (s *server) createStream(c *handlers.Call) error {
	var request struct {
		Stream string        `json:"stream"`
		Config *streamConfig `json:"config"`
	}
	if err := decodeSettings(c, &request); err != nil {
		return err
	}
	ref, err := named(c, request.Stream)
	if err = cmp.Or(badJSON.instead(err), request.Config.check(), c.Allow(auth.CreateStream, ref.Name)); err != nil {
		return err
	}
	settings := request.Config.over(namespace.StreamSettings{})
	token, err := requestToken(c, settings)
	if err != nil {
		return err
	}
	basin, err := s.basinOf(c)
	if err != nil {
		return err
	}
	switch created, err := s.create(c, ref, settings.Or(basin.Config.Defaults), token); {
	case err != nil:
		return err
	case created.New:
		outcomeCreated.send(c, describeStream(c, ref.Name, created.Stream))
	case token != nil && created.Same:
		outcomeNoop.send(c, describeStream(c, ref.Name, created.Stream))
	default:
		return alreadyExists.errorf("stream %q already exists", request.Stream)
	}
	return nil
}

// decodeStreamConfig also returns the defaults of the call's basin.
func (s *server) decodeStreamConfig(c *handlers.Call) (config *streamConfig, defaults namespace.StreamSettings, err error) {
	if err := decodeSettings(c, &config); err != nil {
		return nil, defaults, err
	}
	if err := config.check(); err != nil {
		return nil, defaults, err
	}
	basin, err := s.basinOf(c)
	return config, basin.Config.Defaults, err
}

func (s *server) ensureStream(c *handlers.Call) error {
	config, defaults, err := s.decodeStreamConfig(c)
	if err != nil {
		return err
	}
	settings := config.over(namespace.StreamSettings{}).Or(defaults)
	for range maxCreations {
		created, err := s.create(c, c.Ref, settings, nil)
		if err != nil {
			return err
		}
		result := outcomeNoop
		if created.New {
			result = outcomeCreated
		} else if s.inForce(withSettings(created.Config, settings)) != s.inForce(created.Config) {
			if result, err = outcomeUpdated, c.Allow(auth.ReconfigureStream, c.Ref.Name); err == nil {
				created.Stream, err = s.configure(c.Ref, func(namespace.StreamSettings) namespace.StreamSettings { return settings })
			}
		}
		if err == nil {
			result.send(c, describeStream(c, c.Ref.Name, created.Stream))
		}
		if !fault.Is(err, fault.NotFound) {
			return err
		}
	}
	return errKeepsVanishing
}

func (s *server) configure(ref stream.Ref, change func(namespace.StreamSettings) namespace.StreamSettings) (*stream.Stream, error) {
	return s.log.Reconfigure(ref, func(_ *state.Tx, changed *stream.Stream) error {
		changed.Config = withSettings(changed.Config, change(settingsOf(changed.Config)))
		return nil
	})
}

func (s *server) reconfigureStream(c *handlers.Call) error {
	config, defaults, err := s.decodeStreamConfig(c)
	if err != nil {
		return err
	}
	changed, err := s.configure(c.Ref, func(old namespace.StreamSettings) namespace.StreamSettings { return config.over(old).Or(defaults) })
	if err == nil {
		c.SendJSON(http.StatusOK, s.describeConfig(changed.Config))
	}
	return err
}

func (s *server) getStream(c *handlers.Call) error {
	v, err := s.log.Stat(c.Context(), c.Ref)
	if err == nil {
		c.SendJSON(http.StatusOK, s.describeConfig(v.Config))
	}
	return s.blameBasin(c, err)
}

func (s *server) deleteStream(c *handlers.Call) error {
	err := s.log.Delete(c.Ref)
	if err == nil {
		c.SendStatus(http.StatusAccepted)
	}
	return s.blameBasin(c, err)
}

func (s *server) listStreams(c *handlers.Call) error {
	l, err := parseListing(c)
	if err != nil {
		return err
	}
	if _, err := s.basinOf(c); err != nil {
		return err
	}
	streams, more, hidden := []streamInfo{}, false, c.Key.StreamPrefix()
	for entry, err := range s.log.List(c.Context(), c.Namespace, hidden+l.prefix, hidden+l.after) {
		if err != nil {
			return err
		}
		if !c.Key.Scope.Streams.Has(entry.Name) {
			continue
		}
		if more = len(streams) == l.limit; more {
			break
		}
		streams = append(streams, describeStream(c, entry.Name, entry.Stream))
	}
	c.SendJSON(http.StatusOK, map[string]any{"streams": streams, "has_more": more})
	return nil
}

// inForce fills in the storage class of a stream that has the server's default.
func (s *server) inForce(c stream.Config) stream.Config {
	c.StorageClass = s.log.StorageClass(&c)
	return c
}

func (s *server) describeConfig(c stream.Config) *streamConfig {
	return describeSettings(settingsOf(s.inForce(c)))
}
