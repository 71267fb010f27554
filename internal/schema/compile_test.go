package schema

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func problems(t require.TestingT, schema, data string) (list []string) {
	c, err := compile([]byte(schema))
	require.NoError(t, err)
	steps := maxSteps
	for _, v := range c.check([]byte(data), &steps) {
		require.NotEmpty(t, v.Suggestion)
		list = append(list, v.Field+" "+v.Issue)
	}
	return list
}

func TestViolationsNameEachField(t *testing.T) {
	const order = `{"required":["id","total"],"additionalProperties":false,"properties":{
		"id":{"type":"string"},"total":{"type":"number"},"mail":{"format":"email"},"state":{"enum":["new","paid"]},
		"0":{"maxLength":2},"a.b":{"pattern":"^x"},"lines":{"items":{"$ref":"#/$defs/line"}}},
		"$defs":{"line":{"properties":{"count":{"minimum":1}}}}}`
	require.Empty(t, problems(t, order, `{"id":"a","total":1,"0":"éé","mail":"a@example.com","state":"new"}`))
	require.Equal(t, []string{
		"data.0 has 3 characters, and must have at most 2",
		"data.id is required",
		"data.lines[1].count must be at least 1",
		"data.mail is not a valid email: missing @",
		"data.state is not one of the allowed values",
		"data.total must be of type number, not string",
		"data.totl is not allowed by the schema",
		`data["a.b"] does not match the pattern '^x'`,
	}, problems(t, order, `{"total":"1","totl":1,"0":"abc","a.b":"y","mail":"x","state":"lost","lines":[{},{"count":0}]}`))
	require.Equal(t, []string{"data.a[0].b is given more than once"}, problems(t, `{}`, `{"a":[{"b":1,"b":2}]}`))
	require.Equal(t, []string{"data is invalid JSON: no value"}, problems(t, `{}`, ``))
}

func TestNumbersAreComparedExactly(t *testing.T) {
	require.Empty(t, problems(t, `{"maximum":9007199254740992}`, `9007199254740992`))
	require.Equal(t, []string{"data must be at most 9007199254740992"}, problems(t, `{"maximum":9007199254740992}`, `9007199254740993`))
	require.Empty(t, problems(t, `{"multipleOf":0.01}`, `19.99`))
	require.Equal(t, []string{"data must be a multiple of 0.01"}, problems(t, `{"multipleOf":0.01}`, `19.999`))
	require.Empty(t, problems(t, `{"type":"integer","const":100}`, `1.0e2`))
	require.NotEmpty(t, problems(t, `{"const":12345678901234567890123}`, `12345678901234567890124`))
	require.Empty(t, problems(t, `{"minimum":0}`, `1.7976931348623157e308`))
	for _, huge := range []string{"1e999999999", "1E-999999999", "0e99999999999999999999999", "1e+401", strings.Repeat("9", 401)} {
		require.Contains(t, problems(t, `{"items":{"type":"integer","minimum":0}}`, "["+huge+"]")[0], "data[0] is a number of over")
		_, err := compile([]byte(`{"maximum":` + huge + `}`))
		require.ErrorContains(t, err, "schema.maximum is a number of over")
	}
}

func TestNoOtherDocumentIsLoaded(t *testing.T) {
	var requests atomic.Int64
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		requests.Add(1)
		fmt.Fprint(w, "{}")
	}))
	defer server.Close()
	file := filepath.Join(t.TempDir(), "other.json")
	require.NoError(t, os.WriteFile(file, []byte("{}"), 0o600))
	for _, target := range []string{server.URL + "/other.json", "file://" + file, file} {
		for _, form := range []string{`{"$ref":%q}`, `{"$schema":%q}`, `{"$id":%q,"items":{"$ref":"other.json?"}}`} {
			_, err := compile(fmt.Appendf(nil, form, target))
			require.ErrorIs(t, err, ErrUnusable, form, target)
			require.ErrorContains(t, err, "no other document is ever loaded")
		}
	}
	require.Zero(t, requests.Load())
}

// definitions returns a schema that leads through n subschemas, each written as form with a $ref to the next.
func definitions(n int, form, last string) string {
	var defs strings.Builder
	for i := range n {
		fmt.Fprintf(&defs, `"%d":%s,`, i, strings.ReplaceAll(form, "NEXT", fmt.Sprintf(`{"$ref":"#/$defs/%d"}`, i+1)))
	}
	return fmt.Sprintf(`{"$ref":"#/$defs/0","$defs":{%s"%d":%s}}`, &defs, n, last)
}

func TestUnusableSchemasAreRefusedWithTheCause(t *testing.T) {
	for schema, cause := range map[string]string{
		`[]`:                                  "schema must be of type",
		`{"properties":{"a":{"type":"str"}}}`: "schema.properties.a.type",
		`{"multipleOf":0}`:                    "schema.multipleOf must be greater than 0",
		`{"pattern":"(?i)(?=a)"}`:             "cannot be mixed",
		`{"patternProperties":{"[a":{}}}`:     "a [ is not closed",
		`{"type":null}`:                       "schema.type",
		`{"$ref":"#/$defs/none"}`:             "not found",
		`{"allOf":[{"$ref":"#"}]}`:            "leads to itself",
		`{"$ref":"verdict"}`:                  "leads to itself",
		`{"$dynamicAnchor":"a","items":{"$dynamicRef":"#a"}}`:  "not supported",
		definitions(40, "NEXT", "{}"):                          "more than 32 subschemas",
		`{"allOf":[` + strings.Repeat("{},", 10_000) + `{}]}`:  "too many subschemas",
		`{"pattern":"` + strings.Repeat("a{1000}", 100) + `"}`: "once compiled",
	} {
		_, err := compile([]byte(schema))
		require.ErrorIs(t, err, ErrUnusable, "%.80s", schema)
		require.ErrorContains(t, err, cause)
	}
}

func TestWorkIsBounded(t *testing.T) {
	nested := func(depth int) string { return strings.Repeat("[", depth) + strings.Repeat("]", depth) }
	for name, c := range map[string]struct{ schema, data string }{
		"references that multiply":  {definitions(12, `{"allOf":[NEXT,NEXT,NEXT,NEXT,NEXT,NEXT]}`, `{"type":"object"}`), `{}`},
		"recursion that doubles":    {`{"allOf":[{"items":{"$ref":"#"}},{"items":{"$ref":"#"}}]}`, nested(100)},
		"an older draft":            {`{"$schema":"http://json-schema.org/draft-07/schema#","allOf":[{"items":{"$ref":"#"}},{"items":[{"$ref":"#"}]}]}`, nested(100)},
		"a long enum that fails":    {`{"items":{"not":{"enum":[` + strings.Repeat("1,", 5000) + `2]}}}`, "[" + strings.Repeat("0,", 20_000) + "0]"},
		"long numbers":              {`{"items":{"multipleOf":1e-400}}`, "[" + strings.Repeat("7e400,", 5000) + "0]"},
		"a pattern that backtracks": {`{"not":{"pattern":"^(?=a)(a+)+$"}}`, `"` + strings.Repeat("a", 50) + `b"`},
		"a large pattern":           {`{"pattern":"a{1000}b{1000}c"}`, `"` + strings.Repeat("a", 1<<19) + `"`},
	} {
		compiled, err := compile([]byte(c.schema))
		require.NoError(t, err, name)
		steps := maxSteps / 50
		require.Contains(t, compiled.check([]byte(c.data), &steps)[0].Issue, "too much work", name)
	}
	require.Empty(t, problems(t, `{"items":{"$ref":"#"}}`, nested(500)))
	many := "[" + strings.Repeat(`{"a":1},`, 100_000) + "{}]"
	require.Empty(t, problems(t, `{"items":{"properties":{"a":{"type":"number"}}}}`, many))
	require.Equal(t, []string{"data does not match its schema, and is too large to say where"}, problems(t, `{"items":{"required":["b"]}}`, many))
}

func TestOneMatchCannotSpendTheWorkOfAWholeBatch(t *testing.T) {
	compiled, err := compile([]byte(`{"pattern":"^(?=a)(a+)+$"}`))
	require.NoError(t, err)
	require.Contains(t, compiled.check([]byte(`"`+strings.Repeat("a", 22)+`b"`), new(maxSteps))[0].Issue, "too much work")
}

func TestACountedRepeatCostsAnOrdinaryTextLittle(t *testing.T) {
	compiled, err := compile([]byte(`{"pattern":"^[a-z ]{1,1000}$"}`))
	require.NoError(t, err)
	steps := maxSteps
	for range 1000 { // a full batch
		require.Empty(t, compiled.check([]byte(`"`+strings.Repeat("a", 900)+`"`), &steps))
	}
}

func TestPatternsAreECMAUnlessOnlyRE2CanReadThem(t *testing.T) {
	for _, row := range [][3]string{ // a pattern, a text that it matches, and one that it does not
		{`^(?!^[-+.]*$)[+-]?0*\d*\.?\d*$`, "-1.50", "+."},
		{`^[\u00C0-\u017F]\s.$`, "é\u00a0a", "é \r"},
		{`^(a+)+$|b`, strings.Repeat("a", 99) + "b", strings.Repeat("a", 99) + "c"},
		{`^[\p{L} ]{1,900}$`, "é a", "1"},
		{`^.{2,5000}$`, strings.Repeat("é", 5000), "a"},
		{`(?i)^a.\S$`, "A\r\u00a0", "b\ra"},
		{`^\pL\s$`, "é ", "é\u00a0"},
		{`^[[:alpha:]]+$`, "ab", "a]"},
		{`\Aa\z`, "a", "Aaz"},
		{`^\p{Greek}\x{41}\Q.\E$`, "βA.", "βAx"},
	} {
		quoted, err := json.Marshal(row)
		require.NoError(t, err)
		var texts []json.RawMessage
		require.NoError(t, json.Unmarshal(quoted, &texts))
		schema := fmt.Sprintf(`{"pattern":%s}`, texts[0])
		require.Empty(t, problems(t, schema, string(texts[1])), row[0])
		require.Equal(t, []string{"data does not match the pattern '" + row[0] + "'"}, problems(t, schema, string(texts[2])))
		require.Empty(t, problems(t, `{"format":"regex"}`, string(texts[0])))
		names := fmt.Sprintf(`{"patternProperties":{%s:true},"additionalProperties":false}`, texts[0])
		require.Empty(t, problems(t, names, fmt.Sprintf(`{%s:1}`, texts[1])), row[0])
		require.NotEmpty(t, problems(t, names, fmt.Sprintf(`{%s:1}`, texts[2])), row[0])
	}
	require.Contains(t, problems(t, `{"format":"regex"}`, `"(a"`)[0], "a ( is not closed")
}

func TestAKeywordThatIsNullIsAbsent(t *testing.T) {
	const schema = `{"title":null,"required":null,"properties":{"a":{"pattern":null,"anyOf":[{"minimum":null,"const":null}]},"b":{"enum":[{"title":null}]}}}`
	require.Empty(t, problems(t, schema, `{"a":null,"b":{"title":null}}`))
	require.Len(t, problems(t, schema, `{"a":1,"b":{}}`), 2)
}

func valueOf(t *rapid.T, depth int) any {
	switch rapid.IntRange(0, min(2+depth, 4)).Draw(t, "kind") {
	case 3:
		return []any{valueOf(t, depth-1), valueOf(t, depth-1)}
	case 4:
		return map[string]any{rapid.SampledFrom([]string{"a", "b"}).Draw(t, "name"): valueOf(t, depth-1), "c": valueOf(t, depth-1)}
	}
	return rapid.SampledFrom([]any{nil, true, 0, 1, 1.5, "", "a", "a@b.c", []any{}, map[string]any{}}).Draw(t, "plain")
}

func schemaOf(t *rapid.T, depth int) any {
	s := map[string]any{}
	for range rapid.IntRange(0, 3).Draw(t, "keywords") {
		keywords := []string{"type", "enum", "const", "required", "minimum", "pattern", "format", "uniqueItems",
			"not", "if", "then", "else", "items", "contains", "additionalProperties", "unevaluatedProperties", "unevaluatedItems", "propertyNames",
			"allOf", "anyOf", "oneOf", "properties", "patternProperties"}
		if depth == 0 {
			keywords = keywords[:8]
		}
		switch k := rapid.SampledFrom(keywords).Draw(t, "keyword"); k {
		case "type":
			s[k] = rapid.SampledFrom([]string{"object", "array", "integer", "string"}).Draw(t, k)
		case "enum":
			s[k] = []any{valueOf(t, 1), "z"}
		case "const":
			s[k] = valueOf(t, 1)
		case "required", "minimum", "pattern", "format", "uniqueItems":
			s[k] = map[string]any{"required": []string{"a"}, "minimum": 1, "pattern": "^a", "format": "email", "uniqueItems": true}[k]
		case "allOf", "anyOf", "oneOf":
			s[k] = []any{schemaOf(t, depth-1), schemaOf(t, depth-1)}
		case "properties", "patternProperties":
			s[k] = map[string]any{"a": schemaOf(t, depth-1), "c": schemaOf(t, depth-1)}
		default:
			s[k] = schemaOf(t, depth-1)
		}
	}
	return s
}

func TestMeteringChangesNoVerdict(t *testing.T) {
	text := func(t *rapid.T, value any) (string, any) {
		doc, err := json.Marshal(value)
		require.NoError(t, err)
		plain, err := jsonschema.UnmarshalJSON(strings.NewReader(string(doc)))
		require.NoError(t, err)
		return string(doc), plain
	}
	rapid.Check(t, func(t *rapid.T) {
		schema, plainSchema := text(t, schemaOf(t, 2))
		compiler := jsonschema.NewCompiler()
		compiler.AssertFormat()
		require.NoError(t, compiler.AddResource(schemaURL, plainSchema))
		unmetered := compiler.MustCompile(schemaURL)
		for range 10 {
			data, plainData := text(t, valueOf(t, 2))
			require.Equal(t, unmetered.Validate(plainData) == nil, problems(t, schema, data) == nil, "%s against %s", data, schema)
		}
	})
}

func FuzzCheck(f *testing.F) {
	f.Add(`{"properties":{"a":{"minimum":1e400,"enum":[1,{}]}},"unevaluatedProperties":false}`, `{"a":1,"b":[]}`)
	f.Add(`{"$schema":"http://json-schema.org/draft-04/schema#","items":[{"format":"regex"}],"dependencies":{"a":["b"]}}`, `["("]`)
	f.Add(`{"propertyNames":{"maxLength":1},"patternProperties":{"^a":false}}`, `{"ab":"\ud800"}`)
	f.Add(`false`, `{`)
	f.Fuzz(func(t *testing.T, schema, data string) {
		c, err := compile([]byte(schema))
		if err != nil {
			require.ErrorIs(t, err, ErrUnusable)
			return
		}
		steps := maxSteps / 100
		for _, v := range c.check([]byte(data), &steps) {
			require.True(t, strings.HasPrefix(v.Field, "data") && v.Issue != "" && v.Suggestion != "", "%+v", v)
		}
	})
}
