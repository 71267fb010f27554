package contract

import (
	"errors"
	"fmt"
	"mime"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/santhosh-tekuri/jsonschema/v6"
)

// Check says how a response departs from the document. body is nil if it has not been read.
func (c *Contract) Check(method, escapedPath string, status int, h http.Header, body *string) error {
	// net/http refuses these itself, and so without the header that the router gives every response.
	if h.Get("X-Content-Type-Options") == "" && (status == http.StatusBadRequest || status == http.StatusRequestHeaderFieldsTooLarge) {
		return nil
	}
	i := slices.IndexFunc(c.paths, func(p path) bool { return p.pattern.MatchString(escapedPath) })
	if bare, slashed := strings.CutSuffix(escapedPath, "/"); i < 0 && slashed {
		i = slices.IndexFunc(c.paths, func(p path) bool { return p.pattern.MatchString(bare) })
	}
	if i < 0 {
		return onlyStatus(http.StatusNotFound, status, "the path is not described")
	}
	p := &c.paths[i]
	switch byStatus := p.responses[method]; {
	case byStatus == nil && method == http.MethodOptions:
		return onlyStatus(http.StatusNoContent, status, "this is a preflight")
	case byStatus == nil:
		return onlyStatus(http.StatusMethodNotAllowed, status, "the method is not described")
	case byStatus[strconv.Itoa(status)] == nil:
		return fmt.Errorf("%s %s has no response with the status %d", method, p.template, status)
	}
	r := p.responses[method][strconv.Itoa(status)]
	err := r.checkHeaders(h)
	if err == nil && method != http.MethodHead {
		err = r.checkContent(h.Get("Content-Type"), body)
	}
	if err != nil {
		return fmt.Errorf("%s %s, status %d: %w", method, p.template, status, err)
	}
	return nil
}

func onlyStatus(want, got int, reason string) error {
	if got != want {
		return fmt.Errorf("%s, so the status must be %d and not %d", reason, want, got)
	}
	return nil
}

func (r *response) checkHeaders(h http.Header) error {
	for name, want := range r.headers {
		values := h.Values(name)
		if len(values) == 0 && want.required {
			return fmt.Errorf("the header %s is missing", name)
		}
		for _, value := range values {
			// A header has no type of its own, so a number may pass as either.
			err := want.schema.Validate(value)
			if n, notNumber := strconv.ParseInt(value, 10, 64); err != nil && notNumber == nil {
				err = want.schema.Validate(n)
			}
			if err != nil {
				return fmt.Errorf("the header %s: %w", name, err)
			}
		}
	}
	return nil
}

func (r *response) checkContent(contentType string, body *string) error {
	if len(r.content) == 0 {
		if body != nil && *body != "" {
			return errors.New("there must be no body")
		}
		return nil
	}
	mediaType, _, _ := mime.ParseMediaType(contentType)
	want, ok := r.content[mediaType]
	if !ok && mediaType != "" {
		want, ok = r.content["*/*"]
	}
	switch {
	case !ok:
		return fmt.Errorf("the Content-Type %q is not described", contentType)
	case body == nil:
	case want.whole != nil && mediaType == "application/json":
		return checkJSON(want.whole, *body)
	case want.whole != nil:
		return want.whole.Validate(*body)
	case want.line != nil:
		return checkLines(want.line, *body)
	}
	return nil
}

func checkLines(schema *jsonschema.Schema, body string) error {
	for line := range strings.Lines(body) {
		if line == "\n" {
			continue
		}
		if err := checkJSON(schema, line); err != nil {
			return fmt.Errorf("the line %.200q: %w", line, err)
		}
	}
	return nil
}

func checkJSON(schema *jsonschema.Schema, text string) error {
	value, err := jsonschema.UnmarshalJSON(strings.NewReader(text))
	if err != nil {
		return fmt.Errorf("the body is not JSON: %w", err)
	}
	return schema.Validate(value)
}
