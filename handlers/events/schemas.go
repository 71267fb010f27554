package events

import (
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/event"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/schema"
	"github.com/millrace-streams/millrace/internal/stream"
)

const (
	schemasPath = streamPath + "/schemas"
	schemaPath  = schemasPath + "/{type}"
)

func schemaType(c *handlers.Call) (string, error) {
	var p handlers.Problems
	name := c.Var("type")
	if !event.ValidType([]byte(name)) {
		issue, suggestion := badType(name)
		p.Add("type", issue, suggestion)
	}
	return name, p.Err()
}

func (s *server) putSchema(c *handlers.Call) error {
	name, err := schemaType(c)
	if err != nil {
		return err
	}
	body, err := c.SettingsBody()
	if err != nil {
		return err
	}
	stored, isNew, err := s.Schemas.Put(c.Context(), c.Ref, name, body)
	if err != nil {
		return schemaError(err)
	}
	status := http.StatusOK
	if isNew {
		status = http.StatusCreated
	}
	c.Send(status, stream.JSON, stored)
	return nil
}

func (s *server) getSchema(c *handlers.Call) error {
	name, err := schemaType(c)
	if err != nil {
		return err
	}
	doc, err := s.Schemas.Get(c.Context(), c.Ref, name)
	if err == nil {
		c.Send(http.StatusOK, stream.JSON, doc)
	}
	return schemaError(err)
}

func (s *server) deleteSchema(c *handlers.Call) error {
	name, err := schemaType(c)
	if err != nil {
		return err
	}
	if err = s.Schemas.Delete(c.Ref, name); err == nil {
		c.SendStatus(http.StatusNoContent)
	}
	return schemaError(err)
}

func (s *server) listSchemas(c *handlers.Call) error {
	sizes, err := s.Schemas.List(c.Context(), c.Ref)
	if err != nil {
		return err
	}
	type entry struct {
		Type string `json:"type"`
		Size int    `json:"size"`
	}
	entries := []entry{}
	for _, name := range slices.Sorted(maps.Keys(sizes)) {
		entries = append(entries, entry{name, sizes[name]})
	}
	c.SendJSON(http.StatusOK, map[string]any{"schemas": entries})
	return nil
}

// schemaError puts the errors that concern schemas into this API's terms, and leaves others as they are.
func schemaError(err error) error {
	var p handlers.Problems
	violations, _ := errors.AsType[schema.Violations](err)
	for _, v := range violations {
		p.Add(fmt.Sprintf("events[%d].%s", v.Record, v.Field), v.Issue, v.Suggestion)
	}
	switch {
	case p != nil:
		return p.Err()
	case errors.Is(err, schema.ErrNotFound):
		return fault.Wrap(fault.NotFound, handlers.Code("SCHEMA_NOT_FOUND"), "%s", fault.Of(err).Message)
	}
	return err
}
