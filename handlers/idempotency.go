package handlers

import (
	"fmt"
	"strings"
	"unicode/utf8"
)

const (
	headerIdempotencyKey    = "Idempotency-Key"
	headerOwnIdempotencyKey = "X-Idempotency-Key"
	maxIdempotencyKeyLength = 128
)

// IdempotencyKey returns the key that makes a repeat of an append harmless, or "" if the request has none.
// X-Idempotency-Key decides where both headers are sent.
func (c *Call) IdempotencyKey() (string, error) {
	name := headerOwnIdempotencyKey
	if len(c.R.Header[name]) == 0 {
		name = headerIdempotencyKey
	}
	keys := c.R.Header[name]
	if len(keys) == 0 {
		return "", nil
	}
	key := keys[0]
	if name == headerIdempotencyKey {
		key = unquoteField(key)
	}
	if n := utf8.RuneCountInString(key); len(keys) > 1 || n == 0 || n > maxIdempotencyKeyLength {
		var p Problems
		p.Add(name, fmt.Sprintf("must be one value of 1 to %d characters", maxIdempotencyKeyLength), "Use a UUID, or leave the header out.")
		return "", p.Err()
	}
	return key, nil
}

var fieldEscapes = strings.NewReplacer(`\"`, `"`, `\\`, `\`)

// unquoteField reads a string of RFC 8941. The standard puts the key in quotes and most clients do not,
// so both spellings are one key.
func unquoteField(value string) string {
	if len(value) < 2 || value[0] != '"' || value[len(value)-1] != '"' {
		return value
	}
	return fieldEscapes.Replace(value[1 : len(value)-1])
}

// MarkReplayed tells the client that its append was a repeat, and that this is the first one's answer.
func (c *Call) MarkReplayed() { c.W.Header().Set("Idempotent-Replayed", "true") }
