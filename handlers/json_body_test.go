package handlers

import (
	"errors"
	"testing"

	"github.com/go-json-experiment/json"
	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/internal/fault"
)

type sampleSettings struct {
	Name  string `json:"name"`
	Inner struct {
		Counts []*uint8 `json:"counts"`
	} `json:"inner"`
}

func TestDecodeJSONNamesTheFieldThatDoesNotFit(t *testing.T) {
	for doc, want := range map[string]string{
		`1`:                            "body must be an object",
		"\ufeff" + `{"name":[]}`:       "name must be a string",
		`{"a/b~":1}`:                   "a/b~ is not a known field",
		`{"inner":{"counts":{}}}`:      "inner.counts must be an array",
		`{"inner":{"counts":[1,256]}}`: "inner.counts.1 must be a whole number within range",
	} {
		problems, ok := errors.AsType[Problems](DecodeJSON([]byte(doc), new(sampleSettings), json.RejectUnknownMembers(true)))
		require.True(t, ok, doc)
		require.Equal(t, want, problems[0].Field+" "+problems[0].Issue)
	}
}

func FuzzDecodeJSON(f *testing.F) {
	for _, seed := range []string{``, `{"name":"\ud800"}`, `{"name":"a","name":"b"}`, `{"inner":{"counts":[null,1e2]}}`} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, doc []byte) {
		err := DecodeJSON(doc, new(sampleSettings))
		require.True(t, err == nil || fault.Is(err, fault.Invalid) || len(doc) > maxSettingsSize, "%v", err)
	})
}
