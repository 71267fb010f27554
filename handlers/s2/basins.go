package s2

import (
	"bytes"
	"cmp"
	"net/http"
	"reflect"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/auth"
	"github.com/millrace-streams/millrace/internal/namespace"
)

// minBasinSize is S2's, and its SDKs insist on it. Namespaces that other APIs make may be shorter.
const minBasinSize = 8

type basinInfo struct {
	Name      string  `json:"name"`
	Location  *string `json:"location"`
	CreatedAt string  `json:"created_at"`
	DeletedAt *string `json:"deleted_at"`
	State     string  `json:"state"`
}

func describeBasin(n namespace.Namespace) basinInfo {
	info := basinInfo{Name: n.Name, CreatedAt: formatMillis(n.Created), State: "active"}
	if n.Phase == namespace.Deleting {
		info.DeletedAt, info.State = new(formatMillis(n.Deleted)), "deleting"
	}
	return info
}

type basinRequest struct {
	Basin    string      `json:"basin"`
	Config   basinConfig `json:"config"`
	Location *string     `json:"location"`
}

func decodeBasinRequest(c *handlers.Call) (name string, config namespace.Config, err error) {
	var request basinRequest
	if err := decodeSettings(c, &request); err != nil {
		return "", config, err
	}
	if request.Location != nil {
		return "", config, invalid.errorf("%s; leave location out", noLocations)
	}
	if err := request.Config.check(); err != nil {
		return "", config, err
	}
	return request.Basin, request.Config.over(config), nil
}

func checkNewBasin(name string, refusal code) error {
	if auth.CheckNamespace(name) != nil || len(name) < minBasinSize {
		return refusal.errorf("a basin's name must be %d to %d lower-case letters, digits and inner hyphens", minBasinSize, auth.MaxNamespaceSize)
	}
	return nil
}

// basinInPath returns the basin that the path names, if the key may do op to it.
func basinInPath(c *handlers.Call, op auth.Op) (string, error) {
	name := c.Var("basin")
	if err := auth.CheckNamespace(name); err != nil {
		return "", badPath.instead(err)
	}
	return name, c.Key.AllowIn(op, name)
}

func (s *server) createBasin(c *handlers.Call) error {
	name, config, err := decodeBasinRequest(c)
	if err = cmp.Or(err, checkNewBasin(name, badJSON), c.Key.AllowIn(auth.CreateNamespace, name)); err != nil {
		return err
	}
	token, err := requestToken(c, config)
	if err != nil {
		return err
	}
	if name == namespace.Default {
		return alreadyExists.errorf("basin %q always exists", name)
	}
	switch n, isNew, err := s.log.Namespaces().Create(c.Context(), name, config, token); {
	case err != nil:
		return err
	case isNew:
		outcomeCreated.send(c, describeBasin(n))
	case token != nil && bytes.Equal(token, n.Token):
		outcomeNoop.send(c, describeBasin(n))
	default:
		return alreadyExists.errorf("basin %q already exists", name)
	}
	return nil
}

func (s *server) ensureBasin(c *handlers.Call) error {
	name, err := basinInPath(c, auth.CreateNamespace)
	if err != nil {
		return err
	}
	_, config, err := decodeBasinRequest(c)
	if err != nil {
		return err
	}
	registry, isNew := s.log.Namespaces(), false
	n, err := registry.Get(c.Context(), name)
	if err == nil && n.Phase != namespace.Live {
		if err = checkNewBasin(name, badPath); err == nil {
			n, isNew, err = registry.Create(c.Context(), name, config, nil)
		}
	}
	result := outcomeNoop
	switch {
	case err != nil:
	case isNew:
		result = outcomeCreated
	case !reflect.DeepEqual(n.Config, config):
		if result, err = outcomeUpdated, c.Key.AllowIn(auth.ReconfigureNamespace, name); err == nil {
			n, err = registry.Reconfigure(c.Context(), name, func(stored *namespace.Config) { *stored = config })
		}
	}
	if err == nil {
		result.send(c, describeBasin(n))
	}
	return err
}

func (s *server) getBasin(c *handlers.Call) error {
	name, err := basinInPath(c, auth.GetNamespaceConfig)
	if err != nil {
		return err
	}
	n, err := s.log.Namespaces().Get(c.Context(), name)
	if err != nil || n.Phase == namespace.Absent {
		return cmp.Or(err, n.Usable())
	}
	c.SendJSON(http.StatusOK, describeBasinConfig(n.Config))
	return nil
}

func (s *server) reconfigureBasin(c *handlers.Call) error {
	name, err := basinInPath(c, auth.ReconfigureNamespace)
	if err != nil {
		return err
	}
	var change basinConfig
	if err := decodeSettings(c, &change); err != nil {
		return err
	}
	if err := change.check(); err != nil {
		return err
	}
	n, err := s.log.Namespaces().Reconfigure(c.Context(), name, func(stored *namespace.Config) { *stored = change.over(*stored) })
	if err == nil {
		c.SendJSON(http.StatusOK, describeBasinConfig(n.Config))
	}
	return err
}

func (s *server) deleteBasin(c *handlers.Call) error {
	name, err := basinInPath(c, auth.DeleteNamespace)
	if err != nil {
		return err
	}
	if err = s.log.DeleteNamespace(c.Context(), name); err == nil {
		c.SendStatus(http.StatusAccepted)
	}
	return err
}

func (s *server) listBasins(c *handlers.Call) error {
	l, err := parseListing(c)
	if err != nil {
		return err
	}
	basins, more := []basinInfo{}, false
	for n, err := range s.log.Namespaces().List(c.Context(), l.prefix, l.after) {
		if err != nil {
			return err
		}
		if n.Err != nil {
			n.Phase = namespace.Live // it is registered, and its own routes say what is wrong
		}
		if n.Phase == namespace.Absent || !c.Key.Scope.Namespaces.Has(n.Name) {
			continue
		}
		if more = len(basins) == l.limit; more {
			break
		}
		basins = append(basins, describeBasin(n.Namespace))
	}
	c.SendJSON(http.StatusOK, map[string]any{"basins": basins, "has_more": more})
	return nil
}
