package handlers

import (
	"errors"
	"fmt"
	"mime"
	"reflect"
	"slices"
	"strings"

	"github.com/go-json-experiment/json"

	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/jsonscan"
	"github.com/millrace-streams/millrace/internal/stream"
)

// maxSettingsSize bounds a body that is decoded into Go values, which take more room than their text.
const maxSettingsSize = 1 << 20

var errSettingsTooLarge = fault.New(fault.TooLarge, "the body is larger than this route's limit of %d bytes", maxSettingsSize)

// JSONBody returns a body that was sent as JSON in UTF-8. It does not look inside.
func (c *Call) JSONBody() ([]byte, error) {
	if sent := c.R.Header.Get("Content-Type"); sent != stream.JSON {
		mediaType, parameters, err := mime.ParseMediaType(sent)
		charset := strings.ToLower(parameters["charset"])
		if err != nil || mediaType != stream.JSON || charset != "" && charset != "utf-8" && charset != "utf8" {
			var p Problems
			p.Add("Content-Type", fmt.Sprintf("must be application/json in UTF-8, not %.100q", sent), "Send the header Content-Type: application/json.")
			return nil, p.Err()
		}
	}
	return c.Body()
}

// SettingsBody returns a small body, whatever its Content-Type.
func (c *Call) SettingsBody() ([]byte, error) {
	if c.R.ContentLength > maxSettingsSize {
		return nil, errSettingsTooLarge
	}
	body, err := c.Body()
	if len(body) > maxSettingsSize {
		return nil, errSettingsTooLarge
	}
	return body, err
}

// DecodeSettings reads a small JSON body into a struct, whatever its Content-Type. An empty body is
// an empty object. An unknown field is refused, since a misspelt setting would silently do nothing.
func (c *Call) DecodeSettings(into any) error {
	body, err := c.SettingsBody()
	if err != nil || len(body) == 0 {
		return err
	}
	return DecodeJSON(body, into, json.RejectUnknownMembers(true))
}

// DecodeJSON decodes a small document, and names the field that does not fit.
func DecodeJSON(doc []byte, into any, options ...json.Options) error {
	if len(doc) > maxSettingsSize {
		return errSettingsTooLarge
	}
	doc = jsonscan.TrimBOM(doc)
	if err := jsonscan.Check(doc); err != nil {
		return err
	}
	err := json.Unmarshal(doc, into, options...)
	misfit, ok := errors.AsType[*json.SemanticError](err)
	if !ok {
		if err != nil {
			return fault.New(fault.Invalid, "invalid JSON: %s", strings.TrimPrefix(err.Error(), "jsontext: "))
		}
		return nil
	}
	var p Problems
	field := fmt.Sprintf("%.200s", strings.Join(slices.Collect(misfit.JSONPointer.Tokens()), "."))
	if field == "" {
		field = "body"
	}
	if errors.Is(err, json.ErrUnknownName) {
		p.Add(field, "is not a known field", "Check its spelling, or leave it out.")
	} else {
		p.Add(field, "must be "+describe(misfit.GoType), "Send a value of that type.")
	}
	return p.Err()
}

func describe(t reflect.Type) string {
	switch {
	case t == nil:
	case t.Kind() == reflect.Pointer:
		return describe(t.Elem())
	case t.Kind() == reflect.String:
		return "a string"
	case t.Kind() == reflect.Bool:
		return "true or false"
	case t.Kind() == reflect.Slice:
		return "an array"
	case t.Kind() == reflect.Struct, t.Kind() == reflect.Map:
		return "an object"
	case reflect.Zero(t).CanInt(), reflect.Zero(t).CanUint():
		return "a whole number within range"
	}
	return "of another type"
}
