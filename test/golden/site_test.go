package golden

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	bolt "go.etcd.io/bbolt"

	"github.com/millrace-streams/millrace/test/testenv"
)

// adminKey is that of every kept deployment. App tokens are tied to it.
const adminKey = "golden-admin-key-0123456789"

// site is the storage of a deployment: a data directory, or else Redis and a bucket.
type site struct {
	t       *testing.T
	dataDir string
	redis   *testenv.Redis
	bucket  testenv.Bucket
}

func (s *site) clustered() bool { return s.redis != nil }

func (s *site) storageFlags() []string {
	if s.clustered() {
		return []string{"--redis-url", s.redis.URL, "--s3-endpoint", s.bucket.Endpoint, "--s3-bucket", s.bucket.Name}
	}
	return []string{"--data-dir", s.dataDir}
}

func (s *site) start(flags ...string) *testenv.Server {
	server := testenv.StartServer(s.t, s.bucket.Env(), slices.Concat(s.storageFlags(), []string{"--admin-key", adminKey}, flags)...)
	server.Key = adminKey
	return server
}

func (s *site) stop(server *testenv.Server) {
	server.Terminate()
	require.Zero(s.t, server.Wait())
}

// run returns the output of a command that must succeed.
func (s *site) run(args ...string) string {
	s.t.Helper()
	process := testenv.Start(s.t, testenv.Command{Path: testenv.Build(s.t, "./cmd/millrace"), Args: append(args, s.storageFlags()...), Env: s.bucket.Env()})
	require.Zero(s.t, process.Wait(), process.Output())
	return process.Output()
}

func (s *site) objects() []string {
	if s.clustered() {
		return s.bucket.Keys(s.t)
	}
	return fileNames(s.t, os.DirFS(filepath.Join(s.dataDir, "objects")))
}

func (s *site) segments() []string {
	return slices.DeleteFunc(s.objects(), func(name string) bool { return !strings.HasPrefix(name, "millrace/segments/") })
}

func fileNames(t *testing.T, files fs.FS) (names []string) {
	require.NoError(t, fs.WalkDir(files, ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			names = append(names, name)
		}
		return err
	}))
	return names
}

const checksumSize = 4

// seal adds a value's checksum, as docs/formats.md gives it for one of 24 bytes or more.
func seal(key, value []byte) []byte {
	const prime = 4294967291
	sum := uint64(crc32.Checksum(slices.Concat(key, value[24:]), crc32.MakeTable(crc32.Castagnoli)))
	for i, weight := range []uint64{16381, 12289, 10007} {
		sum += binary.BigEndian.Uint64(value[8*i:]) % prime * weight
	}
	return binary.BigEndian.AppendUint32(value, uint32(sum%prime))
}

// values returns a namespace's keys and values, as docs/formats.md says that today's release stores them. No server may be running.
func (s *site) values(namespace string) (values map[string]string) {
	if s.clustered() {
		var err error
		values, err = s.redis.Client().HGetAll(s.t.Context(), "millrace:{"+namespace+"}:values").Result()
		require.NoError(s.t, err)
	} else {
		values = map[string]string{}
		s.inIndexFile(namespace, func(b *bolt.Bucket) error {
			return b.ForEach(func(key, value []byte) error { values[string(key)] = string(value); return nil })
		})
	}
	for key, value := range values {
		values[key] = value[:len(value)-checksumSize]
	}
	return values
}

func (s *site) inIndexFile(namespace string, do func(values *bolt.Bucket) error) {
	db, err := bolt.Open(filepath.Join(s.dataDir, "index.db"), 0o600, &bolt.Options{Timeout: testenv.Patience})
	require.NoError(s.t, err)
	defer db.Close()
	require.NoError(s.t, db.Update(func(tx *bolt.Tx) error { return do(tx.Bucket([]byte(namespace)).Bucket([]byte("values"))) }))
}

// renewReceipts gives each idempotency receipt today's date, since one holds only for a day.
// All else in it stays as it was written.
func (s *site) renewReceipts() {
	const kindAt, dayAt, arrivedAt = 1 + 8, 1 + 8 + 1, 3 * 8
	now := time.Now()
	for old, value := range s.values("millrace") {
		if old[0] != 'D' || old[kindAt] != 'r' {
			continue
		}
		key, value := []byte(old), []byte(value)
		binary.BigEndian.PutUint64(key[dayAt:], uint64(now.Unix()/(24*60*60)))
		binary.BigEndian.PutUint64(value[arrivedAt:], uint64(now.UnixMilli()))
		if value = seal(key, value); !s.clustered() {
			s.inIndexFile("millrace", func(b *bolt.Bucket) error { return errors.Join(b.Delete([]byte(old)), b.Put(key, value)) })
			continue
		}
		ctx, pipe := s.t.Context(), s.redis.Client().TxPipeline()
		pipe.HDel(ctx, "millrace:{millrace}:values", old)
		pipe.HSet(ctx, "millrace:{millrace}:values", key, value)
		pipe.ZRem(ctx, "millrace:{millrace}:listed", old)
		pipe.Do(ctx, "ZADD", "millrace:{millrace}:listed", 0, key)
		_, err := pipe.Exec(ctx)
		require.NoError(s.t, err)
	}
}
