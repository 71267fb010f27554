package schema

import (
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/jsonscan"
)

// Numbers are compared as exact fractions, so their size must be bounded. Every float64 fits.
const (
	maxNumberSize = 400
	maxExponent   = 400
)

// decoder builds the values that the library checks.
type decoder struct {
	*jsonscan.Decoder
	depth int
}

// refusal is a value that cannot be checked. Its Field grows on the way up.
type refusal struct{ Violation }

func (r *refusal) Error() string { return r.Issue }

// decode returns a document's value and how deeply it nests, or why it cannot be checked.
func decode(doc []byte, root string) (value any, depth int, refused *Violation) {
	var d decoder
	err := jsonscan.Walk(doc, func(scanner *jsonscan.Decoder) (err error) {
		d.Decoder = scanner
		value, err = d.value()
		return err
	})
	if r, ok := errors.AsType[*refusal](err); ok {
		r.Field = root + r.Field
		return nil, 0, &r.Violation
	} else if err != nil {
		return nil, 0, &Violation{Field: root, Issue: "is " + fault.Of(err).Message, Suggestion: "Send one JSON value."}
	}
	return value, d.depth, nil
}

func (d *decoder) value() (any, error) {
	d.depth = max(d.depth, d.StackDepth())
	switch d.PeekKind() {
	case '{':
		return d.object()
	case '[':
		return d.array()
	}
	raw, err := d.ReadValue()
	if err != nil {
		return nil, err
	}
	switch raw[0] {
	case 'n':
		return nil, nil
	case 't', 'f':
		return raw[0] == 't', nil
	case '"':
		text, _ := jsonscan.Unquote(raw) // half of a surrogate pair counts as one character
		return string(text), nil
	}
	return number(string(raw))
}

func (d *decoder) object() (any, error) {
	members := map[string]any{}
	return members, d.Members(func(raw []byte) error {
		name := string(raw)
		member, err := d.value()
		if _, repeated := members[name]; repeated && err == nil {
			// Readers disagree on which of the two counts, so one of them would get a value that was not checked.
			err = &refusal{Violation{Issue: "is given more than once", Suggestion: "Send each member once."}}
		}
		if r, ok := errors.AsType[*refusal](err); ok {
			r.Field = memberPath(name) + r.Field
		}
		members[name] = member
		return err
	})
}

func (d *decoder) array() (any, error) {
	items := []any{}
	err := d.Elements(func() error {
		item, err := d.value()
		if r, ok := errors.AsType[*refusal](err); ok {
			r.Field = fmt.Sprintf("[%d]%s", len(items), r.Field)
		}
		items = append(items, item)
		return err
	})
	return items, err
}

// exponent leaves out the sign.
func exponent(number string) (n int) {
	if at := strings.IndexAny(number, "eE"); at >= 0 {
		n, _ = strconv.Atoi(strings.TrimLeft(number[at+1:], "+-")) // one that overflows comes back as the largest
	}
	return n
}

// digits is about how long a number is as a fraction.
func digits(n json.Number) int { return len(n) + exponent(string(n)) }

func number(text string) (any, error) {
	if len(text) > maxNumberSize || exponent(text) > maxExponent {
		return nil, &refusal{Violation{
			Issue:      fmt.Sprintf("is a number of over %d characters, or with an exponent beyond %d, and so cannot be checked", maxNumberSize, maxExponent),
			Suggestion: "Send it as a string.",
		}}
	}
	return json.Number(text), nil
}
