package handlers

import (
	"net/http"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/millrace-streams/millrace/internal/fault"
)

func keyOf(h http.Header) (string, error) {
	return (&Call{R: &http.Request{Header: h}}).IdempotencyKey()
}

func TestAnIdempotencyKeyIsTheSameInQuotes(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		key := rapid.StringMatching(`[a-c"\\]{1,20}`).Draw(t, "key")
		quoted := `"` + strings.NewReplacer(`"`, `\"`, `\`, `\\`).Replace(key) + `"`
		for _, h := range []http.Header{{headerIdempotencyKey: {quoted}}, {headerOwnIdempotencyKey: {key}, headerIdempotencyKey: {"other"}}} {
			got, err := keyOf(h)
			require.NoError(t, err)
			require.Equal(t, key, got)
		}
	})
}

func FuzzIdempotencyKey(f *testing.F) {
	for _, sent := range []string{"", `""`, `"`, `"a\"b"`, strings.Repeat("é", maxIdempotencyKeyLength+1)} {
		f.Add(sent)
	}
	f.Fuzz(func(t *testing.T, sent string) {
		key, err := keyOf(http.Header{headerIdempotencyKey: {sent}})
		require.Equal(t, key == "", fault.Is(err, fault.Invalid), "a header must never be ignored")
		require.LessOrEqual(t, utf8.RuneCountInString(key), maxIdempotencyKeyLength)
	})
}
