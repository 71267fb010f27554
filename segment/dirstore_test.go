package segment

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
)

func openDir(t *testing.T, root string) *DirStore {
	t.Helper()
	s, err := OpenDir(root)
	require.NoError(t, err)
	return s
}

func TestReopeningADirectoryKeepsOnlyWholeObjects(t *testing.T) {
	root := t.TempDir()
	require.NoError(t, openDir(t, root).Put(t.Context(), "ns/a", []byte("whole")))
	partial := filepath.Join(root, partialDir, "left-by-a-crash")
	require.NoError(t, os.WriteFile(partial, []byte("ha"), 0o600))

	got, err := openDir(t, root).Get(t.Context(), "ns/a", 0, Whole)
	require.NoError(t, err)
	require.Equal(t, "whole", string(got))
	require.NoFileExists(t, partial)
}

func TestNamesCannotLeaveTheDirectory(t *testing.T) {
	parent := t.TempDir()
	s, outside := openDir(t, filepath.Join(parent, "store")), filepath.Join(parent, "outside")
	for _, name := range []string{"../outside", "ns/../../outside", outside, ""} {
		require.ErrorContains(t, s.Put(t.Context(), name, []byte("x")), "object name")
		require.ErrorContains(t, s.Delete(t.Context(), name), "object name")
		_, err := s.Get(t.Context(), name, 0, Whole)
		require.ErrorContains(t, err, "object name")
	}
	require.NoFileExists(t, outside)
}

func TestPingFailsOnceTheDirectoryIsGone(t *testing.T) {
	root := filepath.Join(t.TempDir(), "store")
	s := openDir(t, root)
	require.NoError(t, os.RemoveAll(root))
	require.ErrorIs(t, s.Ping(t.Context()), os.ErrNotExist)
}
