package schema

import (
	"cmp"
	"encoding/json"
	"fmt"
	"math/big"
	"slices"
	"strconv"
	"strings"

	"github.com/santhosh-tekuri/jsonschema/v6"
	"github.com/santhosh-tekuri/jsonschema/v6/kind"
	"golang.org/x/text/language"
	"golang.org/x/text/message"
)

// Violation is one way in which a record does not fit its schema.
type Violation struct {
	// Record is its place in the append.
	Record int
	// Field is "type", or a path such as data.lines[2].total. Issue reads on from it.
	Field, Issue, Suggestion string
}

// Violations are in the order of their records. As an error, the list is never empty.
type Violations []Violation

func (v Violations) Error() string {
	text := fmt.Sprintf("in record %d of this append, %s %s", v[0].Record, v[0].Field, v[0].Issue)
	if len(v) > 1 {
		text += fmt.Sprintf(" (and %d more)", len(v)-1)
	}
	return text
}

// explanation turns the library's tree of errors into a list of fields.
type explanation struct {
	root  string
	value any
	list  Violations
}

// explain returns at least one violation. Without the value, it writes items' paths as members'.
func explain(e *jsonschema.ValidationError, root string, value any) Violations {
	x := explanation{root: root, value: value}
	x.visit(e)
	slices.SortStableFunc(x.list, func(a, b Violation) int { return cmp.Compare(a.Field, b.Field) })
	return slices.Compact(x.list)
}

func (x *explanation) visit(e *jsonschema.ValidationError) {
	switch k := e.ErrorKind.(type) {
	case *kind.Schema, *kind.Group, *kind.Reference, *kind.AllOf:
		for _, cause := range e.Causes {
			x.visit(cause)
		}
	case *kind.Required:
		x.members(e, k.Missing, "is required", "Add this field.")
	case *kind.DependentRequired:
		x.members(e, k.Missing, fmt.Sprintf("is required when %.100q is present", k.Prop), "Add this field.")
	case *kind.Dependency:
		x.members(e, k.Missing, fmt.Sprintf("is required when %.100q is present", k.Prop), "Add this field.")
	case *kind.AdditionalProperties:
		x.members(e, k.Properties, "is not allowed by the schema", "Check its spelling, or leave it out.")
	default:
		if len(x.list) < maxViolations {
			issue, suggestion := describe(k)
			if names, ok := k.(*kind.PropertyNames); ok && len(e.Causes) > 0 {
				cause := explain(e.Causes[0], "", nil)[0]
				issue, suggestion = fmt.Sprintf("has the member %.100q, whose name %s", names.Property, cause.Issue), "Use another name."
			}
			x.list = append(x.list, Violation{Field: x.path(e), Issue: issue, Suggestion: suggestion})
		}
	}
}

func (x *explanation) members(e *jsonschema.ValidationError, names []string, issue, suggestion string) {
	for _, name := range names[:min(len(names), maxViolations-len(x.list))] {
		x.list = append(x.list, Violation{Field: x.path(e) + memberPath(name), Issue: issue, Suggestion: suggestion})
	}
}

// path follows the value, because a location does not tell the item 0 from the member "0".
func (x *explanation) path(e *jsonschema.ValidationError) string {
	const maxSize = 512
	path, at := x.root, x.value
	for _, step := range e.InstanceLocation {
		if len(path) > maxSize {
			return path + "…"
		}
		items, _ := at.([]any)
		if i, err := strconv.Atoi(step); err == nil && 0 <= i && i < len(items) {
			path, at = path+"["+step+"]", items[i]
		} else {
			members, _ := at.(map[string]any)
			path, at = path+memberPath(step), members[step]
		}
	}
	return path
}

func memberPath(name string) string {
	if name == "" || len(name) > 100 || strings.ContainsAny(name, `.[]" `) || !strconv.CanBackquote(name) {
		return fmt.Sprintf("[%.100q]", name)
	}
	return "." + name
}

func describe(k jsonschema.ErrorKind) (issue, suggestion string) {
	switch k := k.(type) {
	case *kind.Type:
		want := strings.Join(k.Want, " or ")
		return fmt.Sprintf("must be of type %s, not %s", want, k.Got), "Send a value of type " + want + "."
	case *kind.Enum:
		return "is not one of the allowed values", "Use one of " + show(k.Want[:min(len(k.Want), 50)]) + "."
	case *kind.Const:
		return "is not the allowed value", "Use " + show(k.Want) + "."
	case *kind.Minimum:
		return outOfRange("at least", k.Want)
	case *kind.Maximum:
		return outOfRange("at most", k.Want)
	case *kind.ExclusiveMinimum:
		return outOfRange("greater than", k.Want)
	case *kind.ExclusiveMaximum:
		return outOfRange("less than", k.Want)
	case *kind.MultipleOf:
		return outOfRange("a multiple of", k.Want)
	case *kind.MinLength:
		return miscounted("characters", k.Got, "least", k.Want)
	case *kind.MaxLength:
		return miscounted("characters", k.Got, "most", k.Want)
	case *kind.MinItems:
		return miscounted("items", k.Got, "least", k.Want)
	case *kind.MaxItems:
		return miscounted("items", k.Got, "most", k.Want)
	case *kind.Pattern:
		return fmt.Sprintf("does not match the pattern '%.200s'", k.Want), "Send a string that matches it."
	case *kind.Format:
		if _, ours := k.Err.(*misformatted); ours { //nolint:errorlint // the library hands it back as it is
			return k.Err.Error(), "Send a string in that format."
		}
		return (&misformatted{k.Want, k.Err}).Error(), "Send a string in that format."
	case *kind.FalseSchema:
		return "is not allowed by the schema", "Leave it out."
	case *kind.AnyOf:
		return "matches none of the forms that the schema allows (anyOf)", "Send one of those forms."
	case *kind.OneOf:
		return "must match exactly one of the forms that the schema allows (oneOf)", "Send one of those forms."
	}
	return fmt.Sprintf("breaks a rule of the schema: %.200s", k.LocalizedString(message.NewPrinter(language.English))), "Change it to fit the schema."
}

// outOfRange writes the bound in full, where the library would round it.
func outOfRange(relation string, bound *big.Rat) (issue, suggestion string) {
	digits, _ := bound.FloatPrec()
	rule := relation + " " + bound.FloatString(digits)
	return "must be " + rule, "Send a number that is " + rule + "."
}

func miscounted(what string, got int, end string, want int) (issue, suggestion string) {
	return fmt.Sprintf("has %d %s, and must have at %s %d", got, what, end, want), fmt.Sprintf("Send at %s %d %s.", end, want, what)
}

func show(value any) string {
	text, _ := json.Marshal(value) // it was decoded from JSON
	return fmt.Sprintf("%.300s", text)
}
