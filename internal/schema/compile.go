package schema

import (
	"errors"
	"fmt"
	"strings"
	"sync"

	"github.com/santhosh-tekuri/jsonschema/v6"

	"github.com/millrace-streams/millrace/internal/event"
	"github.com/millrace-streams/millrace/internal/fault"
)

const (
	// These name the documents within one compiler. Nothing is ever fetched from them.
	schemaURL  = "millrace://schemas/schema"
	verdictURL = "millrace://schemas/verdict"

	// maxFootprint bounds the memory of one compiled schema, and with it the time to compile it.
	maxFootprint = 4 << 20
	// maxExplainSteps bounds the errors that the library builds for one record.
	maxExplainSteps = 50_000
)

// compiled is a schema that is ready for use.
type compiled struct {
	// verdict gives the same answer as full, but stops at the first failure and keeps no reasons.
	verdict, full *jsonschema.Schema
	footprint     int

	mu    sync.Mutex // the library passes no state to its hooks, so checks take turns with the meter
	meter meter
}

// Footprint implements cache.Sized. A nil schema stands for a type that has none.
func (c *compiled) Footprint() int {
	const typeName = 128
	if c == nil {
		return typeName
	}
	return typeName + c.footprint
}

func compile(doc []byte) (*compiled, error) {
	value, _, refused := decode(doc, "schema")
	if refused != nil {
		return nil, unusable("%s %s", refused.Field, refused.Issue)
	}
	dropNullKeywords(value)
	c := &compiled{footprint: estimate(value, len(schemaURL))}
	if c.footprint > maxFootprint {
		return nil, unusable("it has too many subschemas: compiled, it would take over %d bytes", maxFootprint)
	}
	patterns := patterns{meter: &c.meter, known: map[string]jsonschema.Regexp{}}
	compiler := jsonschema.NewCompiler()
	compiler.DefaultDraft(jsonschema.Draft2020)
	compiler.AssertFormat()
	compiler.UseLoader(jsonschema.SchemeURLLoader{}) // in place of the default, which reads files
	compiler.UseRegexpEngine(patterns.compile)
	err := errors.Join(
		compiler.AddResource(schemaURL, value),
		compiler.AddResource(verdictURL, map[string]any{"if": map[string]any{"$ref": schemaURL}, "else": false}))
	if err != nil {
		return nil, err
	}
	if c.full, err = compiler.Compile(schemaURL); err != nil {
		return nil, explainCompile(err)
	}
	if c.verdict, err = compiler.Compile(verdictURL); err != nil {
		return nil, explainCompile(err)
	}
	c.footprint += patterns.linear + patterns.backtracking + patterns.shortcuts
	return c, c.meter.install(c.full)
}

// estimate is the memory that a document takes once compiled, if all that could be a subschema is one.
// Each of those keeps its own location twice, once escaped.
func estimate(value any, location int) int {
	const perValue, perSubschema = 64, 768
	size := perValue
	switch value := value.(type) {
	case string:
		size += len(value)
	case bool:
		size += perSubschema + 4*location
	case []any:
		for _, item := range value {
			size += estimate(item, location+len("/1234"))
		}
	case map[string]any:
		size += perSubschema + 4*location
		for name, member := range value {
			size += len(name) + estimate(member, location+1+len(name))
		}
	}
	return size
}

func unusable(format string, args ...any) error {
	reason := strings.ReplaceAll(fmt.Sprintf(format, args...), schemaURL, "")
	return fault.Wrap(fault.Invalid, ErrUnusable, "the schema cannot be used: %.600s", reason)
}

func explainCompile(err error) error {
	if load, ok := errors.AsType[*jsonschema.LoadURLError](err); ok {
		return unusable("it refers to %q, and no other document is ever loaded; copy that part into $defs", strings.TrimPrefix(load.URL, "millrace://schemas/"))
	}
	if meta, ok := errors.AsType[*jsonschema.SchemaValidationError](err); ok {
		if invalid, ok := errors.AsType[*jsonschema.ValidationError](meta.Err); ok {
			first := explain(invalid, "schema", nil)[0]
			return unusable("%s %s", first.Field, first.Issue)
		}
	}
	return unusable("%v", err)
}

// check returns what is wrong with one record's body, and takes the work from steps.
func (c *compiled) check(body []byte, steps *int) Violations {
	if len(body) > event.MaxDataSize {
		return Violations{{Field: "data", Issue: fmt.Sprintf("is %d bytes, and the limit under a schema is %d", len(body), event.MaxDataSize), Suggestion: "Send smaller records."}}
	}
	value, depth, refused := decode(body, "data")
	if refused != nil {
		return Violations{*refused}
	}
	switch err := c.validate(c.verdict, value, *steps, steps); {
	case err == nil:
		return nil
	case errors.Is(err, errOutOfSteps):
		return Violations{{Field: "data", Issue: "takes too much work to check against its schema", Suggestion: "Send fewer or smaller events at once, or simplify the schema."}}
	}
	// Each error holds its whole path, so a deep value gets fewer.
	err := c.validate(c.full, value, min(*steps, maxExplainSteps/(1+depth/8)), steps)
	if invalid, ok := errors.AsType[*jsonschema.ValidationError](err); ok {
		return explain(invalid, "data", value)
	}
	return Violations{{Field: "data", Issue: "does not match its schema, and is too large to say where", Suggestion: "Check it against the schema with a validator of your own."}}
}

func (c *compiled) validate(s *jsonschema.Schema, value any, allowed int, steps *int) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	used, err := c.meter.run(allowed, func() error { return s.Validate(value) })
	*steps -= used
	return err
}
