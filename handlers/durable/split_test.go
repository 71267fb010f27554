package durable

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/millrace-streams/millrace/internal/fault"
)

func linesOf(body string) (values []string, err error) {
	err = splitLines([]byte(body), func(value []byte) error {
		values = append(values, string(value))
		return nil
	})
	return values, err
}

func TestEachLineIsOneRecord(t *testing.T) {
	value := rapid.SampledFrom([]string{`1`, `null`, `[1, 2]`, `[]`, `{"a": "b\n"}`, "\"\u2028\""})
	rapid.Check(t, func(t *rapid.T) {
		var want []string
		body := rapid.SampledFrom([]string{"", "\ufeff", "\n"}).Draw(t, "start")
		for _, v := range rapid.SliceOf(value).Draw(t, "values") {
			want, body = append(want, v), body+v+rapid.SampledFrom([]string{"\n", "\r\n", " \n\n\t", "\r\n\r\n"}).Draw(t, "break")
		}
		for _, sent := range []string{body, strings.TrimRight(body, "\r\n")} {
			got, err := linesOf(sent)
			require.NoError(t, err)
			require.Equal(t, want, got)
		}
		_, err := linesOf(body + "1 2")
		require.ErrorContains(t, err, fmt.Sprintf("line %d:", 1+strings.Count(body, "\n")))
	})
}

func FuzzLines(f *testing.F) {
	f.Add("{\"a\":1}\r\n\r\n[2]")
	f.Add("{\n}")
	f.Fuzz(func(t *testing.T, body string) {
		values, err := linesOf(body)
		require.True(t, err == nil || fault.Is(err, fault.Invalid), "got %v", err)
		for _, value := range values {
			require.True(t, json.Valid([]byte(value)), value)
		}
	})
}
