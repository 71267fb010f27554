package namespace

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/test/testenv"
)

// twoFrontends share one Redis.
func twoFrontends(t *testing.T) (a, b *Registry) {
	t.Parallel()
	url := testenv.StartRedis(t).URL
	connect := func() *Registry {
		ix, err := index.OpenRedis(t.Context(), url, testenv.Patience)
		require.NoError(t, err)
		t.Cleanup(func() { ix.Close() })
		return NewRegistry(state.New(ix, 1<<20, testenv.Patience), func(Namespace) {})
	}
	return connect(), connect()
}

func listed(t *testing.T, r *Registry, prefix string) (all []Registered) {
	for n, err := range r.List(t.Context(), prefix, "") {
		require.NoError(t, err)
		all = append(all, n)
	}
	return all
}

func createAndFree(t *testing.T, r *Registry, name string) Registered {
	_, _, err := r.Create(t.Context(), name, Config{CreateOnRead: true}, nil)
	require.NoError(t, err)
	n, err := r.BeginDeletion(name)
	require.NoError(t, err)
	require.NoError(t, r.Free(n))
	all := listed(t, r, name)
	require.Len(t, all, 1, "a freed name stays in the register")
	require.Equal(t, Absent, all[0].Phase)
	return all[0]
}

func TestRacingCreatorsMakeEachNamespaceOnce(t *testing.T) {
	a, b := twoFrontends(t)
	const names = 2*readAhead + 1
	var (
		creators errgroup.Group
		made     atomic.Int64
	)
	for i := range names {
		for _, r := range []*Registry{a, b, a} {
			creators.Go(func() error {
				_, isNew, err := r.Create(t.Context(), fmt.Sprintf("team-%03d", i), Config{}, nil)
				if isNew {
					made.Add(1)
				}
				return err
			})
		}
	}
	require.NoError(t, creators.Wait())
	require.EqualValues(t, names, made.Load())
	all := listed(t, b, "")
	require.Len(t, all, names+1)
	require.Equal(t, Default, all[0].Name)
	for i, n := range all[1:] {
		require.Equal(t, fmt.Sprintf("team-%03d", i), n.Name)
		require.Equal(t, Live, n.Phase)
	}
}

func TestANamespaceThatIsBeingDeletedRefusesChanges(t *testing.T) {
	a, b := twoFrontends(t)
	_, _, err := b.Create(t.Context(), "team", Config{}, nil)
	require.NoError(t, err)
	first, err := a.BeginDeletion("team")
	require.NoError(t, err)
	again, err := b.BeginDeletion("team")
	require.NoError(t, err)
	require.Equal(t, first, again)
	_, _, err = b.Create(t.Context(), "team", Config{}, nil)
	require.ErrorIs(t, err, ErrDeleting)
	_, err = b.Reconfigure(t.Context(), "team", func(*Config) {})
	require.ErrorIs(t, err, ErrDeleting)
	_, err = b.BeginDeletion("other")
	require.ErrorIs(t, err, ErrAbsent)
	_, err = b.BeginDeletion(Default)
	require.ErrorContains(t, err, "cannot be deleted")
}

func TestForgetNeverLeavesALiveNamespaceUnregistered(t *testing.T) {
	a, b := twoFrontends(t)
	require.NoError(t, b.Forget(createAndFree(t, a, "unused")))
	require.Empty(t, listed(t, a, "unused"))

	stale := createAndFree(t, a, "reborn")
	n, isNew, err := b.Create(t.Context(), "reborn", Config{}, nil)
	require.NoError(t, err)
	require.True(t, isNew)
	require.Zero(t, n.Config)
	require.ErrorIs(t, a.Forget(stale), ErrMovedOn)
	require.ErrorIs(t, a.Forget(listed(t, a, "reborn")[0]), ErrMovedOn)

	// A creator that paused after registering, before the listing, has to start over.
	seen := createAndFree(t, a, "early").Namespace
	require.NoError(t, b.register("early"))
	require.NoError(t, a.Forget(listed(t, a, "early")[0]))
	require.ErrorIs(t, b.advance(seen, Namespace{Phase: Live}), ErrMovedOn)

	// One that registered after the listing keeps the name registered.
	stale = createAndFree(t, a, "late")
	require.NoError(t, b.register("late"))
	require.ErrorIs(t, a.Forget(stale), ErrMovedOn)
	require.Len(t, listed(t, a, "late"), 1)
}

func TestVersion1StillOpensAndANewerOneIsRefused(t *testing.T) {
	a, b := twoFrontends(t)
	golden, err := os.ReadFile("testdata/namespace_version1.json")
	require.NoError(t, err)
	reread := func(stored []byte) (Namespace, error) {
		require.NoError(t, a.state.Update("team", func(tx *state.Tx) error {
			tx.Put("b", stored)
			return nil
		}))
		return b.Get(t.Context(), "team")
	}
	n, err := reread(golden)
	require.NoError(t, err)
	require.Equal(t, Deleting, n.Phase)
	written, err := json.Marshal(n)
	require.NoError(t, err)
	require.Equal(t, string(bytes.TrimSpace(golden)), string(written))

	_, err = reread(bytes.Replace(golden, []byte(`"v":1`), []byte(`"v":2`), 1))
	require.ErrorIs(t, err, index.ErrNewerFormat)
}
