package state

import (
	"context"
	"errors"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/fault"
)

// holdFirstRead starts a read whose answer is kept back until release is called.
func holdFirstRead(t *testing.T, f frontend) (release func()) {
	gate := make(chan struct{})
	f.calls.afterRead = func(int64) error { <-gate; return nil }
	go func() { _, _ = f.Latest(t.Context(), namespace) }()
	synctest.Wait()
	return func() { close(gate) }
}

func TestReadsShareARoundTripButNeverOneThatHasBegun(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFrontend(openEmbedded(t), cacheSize)
		release := holdFirstRead(t, f)
		var readers sync.WaitGroup
		for i := range 20 {
			key := strconv.Itoa(i)
			require.NoError(t, f.Update(namespace, set(key, key)))
			readers.Go(func() {
				got, err := Fetch[int](t.Context(), f.Store, namespace, key)
				assert.NoError(t, err)
				assert.Equal(t, &i, got)
			})
		}
		synctest.Wait()
		release()
		readers.Wait()
		require.EqualValues(t, 2, f.calls.reads.Load())
	})
}

func TestReadsThatNobodyWaitsForAreDropped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFrontend(openEmbedded(t), cacheSize)
		release := holdFirstRead(t, f)
		gone, cancel := context.WithCancel(t.Context())
		cancel()
		for range 3 * maxSharedReads {
			_, err := f.Read(gone, namespace, index.Query{Keys: []string{"k"}})
			require.ErrorIs(t, err, context.Canceled)
		}
		_, err := f.Read(t.Context(), namespace, index.Query{Keys: []string{"k"}})
		require.True(t, fault.Is(err, fault.Unavailable), "a read behind a hung one gives up")

		release()
		synctest.Wait()
		require.EqualValues(t, 1, f.calls.reads.Load())
	})
}

func TestFailedReadIsUnavailable(t *testing.T) {
	f, cause := newFrontend(openEmbedded(t), cacheSize), errors.New("connection reset")
	f.calls.afterRead = func(int64) error { return cause }
	_, err := f.Latest(t.Context(), namespace)
	require.ErrorIs(t, err, cause)
	require.True(t, fault.Is(err, fault.Unavailable))
}

func TestMalformedValueIsAnError(t *testing.T) {
	f := newFrontend(openEmbedded(t), cacheSize)
	require.NoError(t, f.Update(namespace, set("k", "{")))
	_, err := Fetch[int](t.Context(), f.Store, namespace, "k")
	require.ErrorContains(t, err, "malformed")
}
