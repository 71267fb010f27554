package schema

// dropNullKeywords removes the keywords that a serialiser wrote as null for want of a value.
// For const, null is a value. For type it may be a mistake for "null", so it stays and is refused.
func dropNullKeywords(schema any) {
	if list, ok := schema.([]any); ok {
		for _, item := range list {
			dropNullKeywords(item)
		}
	}
	keywords, _ := schema.(map[string]any)
	for keyword, value := range keywords {
		switch keyword {
		case "const", "type":
			continue
		case "properties", "patternProperties", "dependentSchemas", "dependencies", "$defs", "definitions":
			named, _ := value.(map[string]any)
			for _, subschema := range named {
				dropNullKeywords(subschema)
			}
		case "allOf", "anyOf", "oneOf", "not", "if", "then", "else", "items", "prefixItems", "additionalItems", "unevaluatedItems",
			"contains", "additionalProperties", "unevaluatedProperties", "propertyNames", "contentSchema":
			dropNullKeywords(value)
		}
		if value == nil {
			delete(keywords, keyword)
		}
	}
}
