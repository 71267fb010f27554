package handlers

import (
	"io/fs"
	"os"
	"path"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestErrorReferenceListsExactlyTheCodesInUse(t *testing.T) {
	used := map[string]bool{}
	for _, code := range structuredCodes {
		used[string(code)] = true
	}
	literal, sources := regexp.MustCompile(`"([A-Z]+(?:_[A-Z]+)+)"`), os.DirFS(".")
	require.NoError(t, fs.WalkDir(sources, ".", func(name string, _ fs.DirEntry, err error) error {
		if err != nil || path.Ext(name) != ".go" || strings.HasSuffix(name, "_test.go") {
			return err
		}
		source, err := fs.ReadFile(sources, name)
		if path.Dir(name) == "." || strings.Contains(string(source), "handlers.Code") {
			for _, m := range literal.FindAllSubmatch(source, -1) {
				used[string(m[1])] = true
			}
		}
		return err
	}))
	require.Contains(t, used, "SCHEMA_NOT_FOUND", "the search must reach the APIs' packages")

	listed := map[string]bool{}
	for _, m := range regexp.MustCompile(`<h2 id="(\w+)">\d{3} (\w+)</h2>\n<p>.+</p>`).FindAllStringSubmatch(string(errorReference), -1) {
		require.Equal(t, m[1], m[2], "an anchor and its heading")
		listed[m[1]] = true
	}
	require.Equal(t, used, listed)
}

func TestEveryKindOfErrorHasAStructuredCode(t *testing.T) {
	for kind := range statuses {
		require.NotEmpty(t, structuredCodes[kind], "kind %d", kind)
	}
}
