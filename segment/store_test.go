package segment

import (
	"bytes"
	"fmt"
	"math"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/millrace-streams/millrace/test/testenv"
)

func TestStoreContract(t *testing.T) {
	stores := map[string]func(*testing.T) Store{
		"directory": func(t *testing.T) Store { return openDir(t, t.TempDir()) },
		"s3":        func(t *testing.T) Store { return openS3(t, s3Config(t, testenv.NewBucket(t))) },
	}
	contract := map[string]func(*testing.T, Store){
		"put and get":      testPutAndGet,
		"create":           testCreate,
		"ranges":           testRanges,
		"malformed ranges": testMalformedRanges,
		"missing objects":  testMissingObjects,
		"list":             testList,
		"many keys":        testManyKeys,
	}
	for kind, open := range stores {
		for name, test := range contract {
			t.Run(kind+"/"+name, func(t *testing.T) { test(t, open(t)) })
		}
	}
}

func listNames(t *testing.T, s Store, prefix string) (names []string) {
	t.Helper()
	for object, err := range s.List(t.Context(), prefix) {
		require.NoError(t, err)
		names = append(names, object.Name)
	}
	return names
}

func testPutAndGet(t *testing.T, s Store) {
	require.NoError(t, s.Ping(t.Context()))
	for _, want := range [][]byte{noise(1 << 20), []byte("shorter"), nil} {
		require.NoError(t, s.Put(t.Context(), "ns/segments/a", want))
		got, err := s.Get(t.Context(), "ns/segments/a", 0, Whole)
		require.NoError(t, err)
		require.True(t, bytes.Equal(want, got), "put %d bytes and got %d", len(want), len(got))
	}
}

func testCreate(t *testing.T, s Store) {
	conditional, err := HasConditionalWrites(t.Context(), s)
	require.NoError(t, err)
	require.True(t, conditional)
	require.Empty(t, listNames(t, s, TrialDir))
	for round := range 5 {
		name, results := fmt.Sprint("ns/", round), make([]error, 8)
		var racers sync.WaitGroup
		for i := range results {
			racers.Go(func() { results[i] = s.Create(t.Context(), name, []byte{byte(i)}) })
		}
		racers.Wait()
		stored, err := s.Get(t.Context(), name, 0, Whole)
		require.NoError(t, err)
		for i, err := range results {
			if i == int(stored[0]) {
				require.NoError(t, err)
			} else {
				require.ErrorIs(t, err, ErrExists)
			}
		}
	}
}

func testRanges(t *testing.T, s Store) {
	for name, object := range map[string][]byte{"ns/digits": []byte("0123456789"), "ns/empty": nil} {
		require.NoError(t, s.Put(t.Context(), name, object))
		for _, at := range []int64{0, 3, 9, 10, 500} {
			for _, size := range []int{0, 1, 7, 100} {
				got, err := s.Get(t.Context(), name, at, size)
				require.NoError(t, err)
				require.Equal(t, string(cut(object, at, size)), string(got), "%d bytes at %d of %s", size, at, name)
			}
		}
	}
}

func testMalformedRanges(t *testing.T, s Store) {
	require.NoError(t, s.Put(t.Context(), "ns/a", []byte("0123456789")))
	for at, size := range map[int64]int{-1: 100, 0: -2, 3: Whole, math.MaxInt64: 100} {
		_, err := s.Get(t.Context(), "ns/a", at, size)
		require.ErrorContains(t, err, "range", "%d bytes at %d", size, at)
	}
}

func testMissingObjects(t *testing.T, s Store) {
	require.NoError(t, s.Put(t.Context(), "ns/deleted", []byte("x")))
	require.NoError(t, s.Delete(t.Context(), "never/made", "ns/deleted"))
	require.NoError(t, s.Delete(t.Context()))
	for _, name := range []string{"never/made", "ns/deleted"} {
		for _, size := range []int{Whole, 1} {
			_, err := s.Get(t.Context(), name, 0, size)
			require.ErrorIs(t, err, ErrMissing)
		}
	}
}

func testList(t *testing.T, s Store) {
	for _, name := range []string{"a/1", "a/deep/2", "ab/3"} {
		require.NoError(t, s.Put(t.Context(), name, []byte("four")))
	}
	require.ElementsMatch(t, []string{"a/1", "a/deep/2"}, listNames(t, s, "a/"))
	require.Empty(t, listNames(t, s, "none/"))
	require.Empty(t, listNames(t, s, "a/1/"))

	var first Object
	for object, err := range s.List(t.Context(), "a/") {
		require.NoError(t, err)
		first = object
		break // the runtime panics if List goes on
	}
	require.EqualValues(t, 4, first.Size)
	require.NotZero(t, first.Modified)
}

// S3 lists and deletes 1,000 keys at a time.
func testManyKeys(t *testing.T, s Store) {
	var puts errgroup.Group
	puts.SetLimit(16)
	names := make([]string, 1003)
	for i := range names {
		names[i] = fmt.Sprintf("ns/%04d", i)
		puts.Go(func() error { return s.Put(t.Context(), names[i], []byte("x")) })
	}
	require.NoError(t, puts.Wait())
	require.ElementsMatch(t, names, listNames(t, s, "ns/"))
	require.NoError(t, s.Delete(t.Context(), names[1:]...))
	require.Equal(t, names[:1], listNames(t, s, "ns/"))
}
