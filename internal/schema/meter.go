package schema

import (
	"encoding/json"
	"errors"
	"maps"
	"slices"

	"github.com/santhosh-tekuri/jsonschema/v6"
)

// maxChain bounds how many subschemas may lead to one another for the same value. With the
// nesting limit of JSON, it bounds the stack.
const maxChain = 32

var errOutOfSteps = errors.New("out of steps")

// meter stops a validation that takes too long: a few lines of $ref and allOf can ask for 2^30 steps.
// The library cannot be interrupted, but it calls a subschema's format before it descends. So every
// subschema is given a format that counts, and that panics when the count runs out.
type meter struct{ left int }

func (m *meter) spend(steps int) {
	if m.left -= steps; m.left < 0 {
		panic(m)
	}
}

func (m *meter) run(allowed int, validate func() error) (used int, err error) {
	defer func() {
		if p := recover(); p == m {
			err = errOutOfSteps
		} else if p != nil {
			panic(p)
		}
		used = allowed - m.left
	}()
	m.left = allowed
	return 0, validate()
}

// install meters all that root leads to, or refuses a schema whose depth has no bound.
func (m *meter) install(root *jsonschema.Schema) error {
	all, seen := []*jsonschema.Schema{root}, map[*jsonschema.Schema]bool{root: true}
	chains, tracksUnevaluated := map[*jsonschema.Schema]int{}, false
	for i := 0; i < len(all); i++ {
		s := all[i]
		if s.DynamicRef != nil || s.RecursiveRef != nil {
			return unusable("$dynamicRef and $recursiveRef are not supported; use $ref")
		}
		if chain(s, 1, chains) > maxChain {
			return unusable("%s leads to itself, or through more than %d subschemas, without entering a member or item", s.Location, maxChain)
		}
		tracksUnevaluated = tracksUnevaluated || s.UnevaluatedItems != nil || s.UnevaluatedProperties != nil
		for _, next := range slices.Concat(forSameValue(s), forParts(s)) {
			if !seen[next] {
				seen[next], all = true, append(all, next)
			}
		}
	}
	for _, s := range all {
		m.hook(s, tracksUnevaluated)
	}
	return nil
}

// chain is the length of the longest run of subschemas from s that apply to one value.
func chain(s *jsonschema.Schema, depth int, known map[*jsonschema.Schema]int) int {
	if known[s] == 0 {
		known[s] = maxChain + 1 // what a cycle finds
		if longest := 0; depth <= maxChain {
			for _, next := range forSameValue(s) {
				longest = max(longest, chain(next, depth+1, known))
			}
			known[s] = longest + 1
		}
	}
	return known[s]
}

// hook charges a subschema for starting each of its own, since one that fails on its type never reaches its hook.
func (m *meter) hook(s *jsonschema.Schema, tracksUnevaluated bool) {
	branches, listed := len(forSameValue(s)), len(s.Required)+len(s.Dependencies)+len(s.DependentRequired)
	for _, names := range s.DependentRequired {
		listed += len(names)
	}
	for _, dependency := range s.Dependencies {
		names, _ := dependency.([]string)
		listed += len(names)
	}
	fixed, perPart := 1+branches+listed/4, 1
	if tracksUnevaluated {
		perPart += branches // each copies the set of parts
	}
	if s.Enum != nil {
		fixed += comparing(s.Enum.Values)
	}
	if s.Const != nil {
		fixed += comparing(*s.Const)
	}
	if s.Enum != nil || s.Const != nil {
		// The library looks at these before the format, so they move behind it.
		s.AllOf = append(s.AllOf, &jsonschema.Schema{DraftVersion: s.DraftVersion, Location: s.Location, Enum: s.Enum, Const: s.Const})
		s.Enum, s.Const = nil, nil
	}
	format, unique := checkOf(s.Format), s.UniqueItems
	parsesPatterns := s.Format != nil && s.Format.Name == "regex"
	s.Format = &jsonschema.Format{Name: "metered", Validate: func(value any) error {
		switch m.spend(fixed); value := value.(type) {
		case string:
			if m.spend(len(value) / 64); parsesPatterns {
				m.spend(4 * min(len(value), maxPatternSize))
			}
		case json.Number:
			m.spend((1 + branches) * (digits(value) / 8))
		case map[string]any:
			m.spend(len(value) * perPart)
		case []any:
			if m.spend(len(value) * perPart); unique {
				m.spend(comparing(value) * min(len(value), 10)) // a short array is compared pair by pair
			}
		}
		return format(value)
	}}
}

// comparing is the steps that it takes to compare a value with another.
func comparing(value any) int { return weigh(value) / 64 }

// weigh is in sixty-fourths of a step. Numbers weigh most, because they are compared as fractions.
func weigh(value any) (weight int) {
	switch value := value.(type) {
	case string:
		weight = len(value) / 16
	case []any:
		for _, item := range value {
			weight += weigh(item)
		}
	case map[string]any:
		for name, member := range value {
			weight += weigh(name) + weigh(member)
		}
	case json.Number:
		weight = 128 + 4*digits(value)
	}
	return weight + 2
}

func forSameValue(s *jsonschema.Schema) []*jsonschema.Schema {
	list := slices.Concat([]*jsonschema.Schema{s.Ref, s.Not, s.If, s.Then, s.Else}, s.AllOf, s.AnyOf, s.OneOf)
	return present(slices.AppendSeq(list, maps.Values(s.DependentSchemas)), slices.Collect(maps.Values(s.Dependencies))...)
}

func forParts(s *jsonschema.Schema) []*jsonschema.Schema {
	list := append([]*jsonschema.Schema{s.PropertyNames, s.UnevaluatedProperties, s.Contains, s.Items2020, s.UnevaluatedItems}, s.PrefixItems...)
	list = slices.AppendSeq(slices.AppendSeq(list, maps.Values(s.Properties)), maps.Values(s.PatternProperties))
	return present(list, s.AdditionalProperties, s.Items, s.AdditionalItems)
}

// present adds the subschemas among loosely typed fields to a list, and drops those that are not set.
func present(list []*jsonschema.Schema, fields ...any) []*jsonschema.Schema {
	for _, field := range fields {
		switch field := field.(type) {
		case *jsonschema.Schema:
			list = append(list, field)
		case []*jsonschema.Schema:
			list = append(list, field...)
		}
	}
	return slices.DeleteFunc(list, func(s *jsonschema.Schema) bool { return s == nil })
}
