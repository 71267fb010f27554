package golden

import (
	"archive/zip"
	"bytes"
	"encoding/hex"
	"encoding/json"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

var keepAs = flag.String("keep", "", "write today's deployment to this new directory of testdata")

// Without -keep it writes only the embedded form, to a temporary directory, which keeps the writer in working order.
func TestTodaysDeploymentHoldsEveryKindOfKey(t *testing.T) {
	t.Parallel()
	dir := filepath.Join("testdata", *keepAs)
	if *keepAs != "" {
		require.NoDirExists(t, dir, "a kept deployment is never overwritten; choose a new name")
	}
	files := fstest.MapFS{}
	keepEmbedded(t, files)
	if *keepAs != "" {
		keepCluster(t, files)
		require.NoError(t, os.CopyFS(dir, files)) // it refuses to replace a file
	}
}

func keepEmbedded(t *testing.T, files fstest.MapFS) {
	s := &site{t: t, dataDir: t.TempDir()}
	w := write(s)
	// Neither is a part of the format.
	old, err := filepath.Glob(filepath.Join(s.dataDir, "index.db.before-repair-*"))
	require.NoError(t, err)
	for _, name := range append(old, filepath.Join(s.dataDir, "reserve")) {
		require.NoError(t, os.Remove(name))
	}
	files[embeddedFile] = archive(t, os.DirFS(s.dataDir))
	files[embeddedAnswers] = w.keepAnswers("L", "r") // only a cluster can lose commits, or be reloaded
}

func keepCluster(t *testing.T, files fstest.MapFS) {
	s := &site{t: t, redis: testenv.StartRedis(t), bucket: testenv.NewBucket(t)}
	w := write(s)
	objects := fstest.MapFS{}
	for _, name := range s.objects() {
		objects[name] = &fstest.MapFile{Data: s.bucket.Get(t, name)}
	}
	for _, kind := range []string{"deployment", "millrace/journal/", "millrace/checkpoints/", "millrace/histories/"} {
		require.Contains(t, strings.Join(s.objects(), " "), kind)
	}
	require.NoError(t, s.redis.Client().Save(t.Context()).Err())
	snapshot, err := os.ReadFile(filepath.Join(s.redis.Dir, "dump.rdb"))
	require.NoError(t, err)
	files[bucketFile], files[redisFile] = archive(t, objects), &fstest.MapFile{Data: snapshot}
	files[clusterAnswers] = w.keepAnswers()
}

func archive(t *testing.T, files fs.FS) *fstest.MapFile {
	var out bytes.Buffer
	w := zip.NewWriter(&out)
	require.NoError(t, w.AddFS(files))
	require.NoError(t, w.Close())
	return &fstest.MapFile{Data: out.Bytes()}
}

// keepAnswers questions the deployment, and so changes it. Each exchange gets a line.
func (w *writer) keepAnswers(absentKinds ...string) *fstest.MapFile {
	t, values, system := w.t, w.values("millrace"), w.values("_system")
	requireEveryKind(t, absentKinds, values, system)
	w.kept.SealSecret = system["s"]
	for key := range values {
		if key[0] == 'E' {
			w.kept.ExpressSegment = "millrace/segments/" + hex.EncodeToString([]byte(key[7:]+key[1:7]))
		}
	}
	server := w.start("--upkeep-interval", "0", "--ack", "journal")
	w.client = server.Client
	w.askReads()
	w.askRetries()
	w.askWrites()
	w.stop(server)

	var out bytes.Buffer
	encoder := json.NewEncoder(&out)
	encoder.SetEscapeHTML(false)
	require.NoError(t, encoder.Encode(w.kept))
	return &fstest.MapFile{Data: bytes.ReplaceAll(out.Bytes(), []byte(`{"Request":`), []byte("\n"+`{"Request":`))}
}

// requireEveryKind goes by the tables of docs/formats.md, so that a new kind of key cannot be forgotten.
func requireEveryKind(t *testing.T, absent []string, namespaces ...map[string]string) {
	var kinds []string
	for _, values := range namespaces {
		for key := range values {
			if kind := strings.Replace(key[:1], "\x00", `\0`, 1); kind == "D" {
				kinds = append(kinds, kind+key[9:10])
			} else {
				kinds = append(kinds, kind)
			}
		}
	}
	page, err := os.ReadFile(filepath.Join(testenv.Root(t), "docs", "formats.md"))
	require.NoError(t, err)
	var documented []string
	for _, row := range regexp.MustCompile("(?m)^\\| `(\\\\0|[A-Za-z])`(?: number:u64 `(.)`)?").FindAllSubmatch(page, -1) {
		documented = append(documented, fmt.Sprintf("%s%s", row[1], row[2]))
	}
	kinds = slices.Compact(slices.Sorted(slices.Values(slices.Concat(kinds, absent))))
	require.Equal(t, slices.Sorted(slices.Values(documented)), kinds)
}
