package e2e

import (
	"io/fs"
	"net/http"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

// objects is a store as someone with access to the bucket or the disk sees it.
type objects interface {
	Keys(t testing.TB) []string
	Get(t testing.TB, key string) []byte
	Put(t testing.TB, key string, data []byte)
	Delete(t testing.TB, key string)
}

var damages = map[string]func(t *testing.T, store objects, key string){
	"flipped-bit": func(t *testing.T, store objects, key string) {
		data := store.Get(t, key)
		data[len(data)-10] ^= 1 // inside the last block
		store.Put(t, key, data)
	},
	"cut-in-the-block": func(t *testing.T, store objects, key string) {
		data := store.Get(t, key)
		store.Put(t, key, data[:len(data)-10])
	},
	"cut-to-nothing": func(t *testing.T, store objects, key string) { store.Put(t, key, nil) },
	"missing":        func(t *testing.T, store objects, key string) { store.Delete(t, key) },
}

func TestDamageIsAnErrorThatNamesTheObject(t *testing.T) {
	t.Parallel()
	t.Run("embedded", func(t *testing.T) {
		t.Parallel()
		server := testenv.StartEmbedded(t, noUpkeep...)
		testDamage(t, server, directory(server.DataDir))
	})
	t.Run("cluster", func(t *testing.T) {
		t.Parallel()
		cluster := testenv.StartCluster(t, 1, uploading(noUpkeep...)...)
		testDamage(t, cluster.Frontends[0], cluster.Bucket)
	})
}

// testDamage gives each kind of damage a stream of three records, and spoils the middle one.
func testDamage(t *testing.T, server *testenv.Server, store objects) {
	spoiled := map[string]string{}
	for name, damage := range damages {
		s := createStream(t, server.Client, stream(name))
		s.append(t, server.Client, `"first"`)
		before := segments(t, store)
		s.append(t, server.Client, `"spoiled"`)
		added := slices.DeleteFunc(segments(t, store), func(key string) bool { return slices.Contains(before, key) })
		require.Len(t, added, 1)
		s.append(t, server.Client, `"third"`)
		damage(t, store, added[0])
		spoiled[name] = path.Base(added[0])
	}
	server.Restart() // empties the cache

	for name, object := range spoiled {
		t.Run(name, func(t *testing.T) {
			s := stream(name)
			requireDamage := func(resp testenv.Response) {
				t.Helper()
				require.Contains(t, resp.Require(t, http.StatusInternalServerError).Body, object)
			}
			requireDamage(server.Do(t, http.MethodGet, s.from(1), ""))
			requireDamage(server.Do(t, http.MethodGet, s.from(1)+"&live=long-poll", ""))
			requireDamage(server.Do(t, http.MethodGet, s.from(1)+"&live=sse", ""))

			// A read from before the damage may stop short of it, but never steps over it.
			if resp := server.Do(t, http.MethodGet, s.from(0), ""); resp.Status == http.StatusOK {
				require.Equal(t, []string{`"first"`}, splitRecords(t, resp.Body))
				requireNextOffset(t, 1, resp)
				require.Empty(t, resp.Header.Get("Stream-Up-To-Date"))
			} else {
				requireDamage(resp)
			}
			// The protocol has no error event: a follower is cut off, and meets the error on reconnecting.
			live := server.Do(t, http.MethodGet, s.from(0)+"&live=sse", "")
			require.NotRegexp(t, "spoiled|third|upToDate|"+offsetEnd(2), live.Body)

			s.append(t, server.Client, `"fourth"`)
			beyond := server.Do(t, http.MethodGet, s.from(2), "").Require(t, http.StatusOK)
			require.Equal(t, []string{`"third"`, `"fourth"`}, splitRecords(t, beyond.Body))
		})
	}
}

func segments(t *testing.T, store objects) []string {
	return slices.DeleteFunc(store.Keys(t), func(key string) bool { return !strings.Contains(key, "/segments/") })
}

// directory is an embedded server's data directory.
type directory string

func (d directory) Keys(t testing.TB) (keys []string) {
	require.NoError(t, fs.WalkDir(os.DirFS(string(d)), ".", func(key string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			keys = append(keys, key)
		}
		return err
	}))
	return keys
}

func (d directory) Get(t testing.TB, key string) []byte {
	data, err := os.ReadFile(filepath.Join(string(d), key))
	require.NoError(t, err)
	return data
}

func (d directory) Put(t testing.TB, key string, data []byte) {
	require.NoError(t, os.WriteFile(filepath.Join(string(d), key), data, 0o600))
}

func (d directory) Delete(t testing.TB, key string) {
	require.NoError(t, os.Remove(filepath.Join(string(d), key)))
}
