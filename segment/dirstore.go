package segment

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"os"
	"path/filepath"
	"strings"
	"sync"
)

// partialDir holds files until they are whole. No namespace can have this name.
const partialDir = ".partial"

// DirStore keeps objects as files, and syncs each before Put returns.
type DirStore struct {
	root   string
	synced sync.Map // directories known to survive a power cut
}

// OpenDir opens or creates a store. The caller must be the directory's only user.
func OpenDir(root string) (*DirStore, error) {
	root, err := filepath.Abs(root)
	if err != nil {
		return nil, err
	}
	s := &DirStore{root: root}
	partial := filepath.Join(root, partialDir)
	if err := os.RemoveAll(partial); err != nil {
		return nil, err
	}
	return s, s.makeDir(partial)
}

// ViewDir opens an existing store for reading, and changes nothing in it.
func ViewDir(root string) (*DirStore, error) {
	_, err := os.Stat(root)
	return &DirStore{root: root}, err
}

func (s *DirStore) path(name string) (string, error) {
	local, err := filepath.Localize(name)
	if err != nil {
		return "", fmt.Errorf("object name %q: %w", name, err)
	}
	return filepath.Join(s.root, local), nil
}

func (s *DirStore) makeDir(dir string) error {
	if _, ok := s.synced.Load(dir); ok {
		return nil
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	for child := dir; child != filepath.Dir(s.root); child = filepath.Dir(child) {
		if err := SyncDir(filepath.Dir(child)); err != nil {
			return err
		}
	}
	s.synced.Store(dir, true)
	return nil
}

// SyncDir makes the names in a directory survive a power cut.
func SyncDir(dir string) error {
	f, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}

// Put implements Store.
func (s *DirStore) Put(_ context.Context, name string, data []byte) error {
	return s.write(name, data, os.Rename)
}

// Create implements Store.
func (s *DirStore) Create(_ context.Context, name string, data []byte) error {
	return s.write(name, data, func(partial, path string) error {
		if err := os.Link(partial, path); errors.Is(err, fs.ErrExist) {
			return ErrExists
		} else if err != nil {
			return err
		}
		return os.Remove(partial)
	})
}

func (s *DirStore) write(name string, data []byte, place func(partial, path string) error) error {
	path, err := s.path(name)
	if err != nil {
		return err
	}
	if err := s.makeDir(filepath.Dir(path)); err != nil {
		return err
	}
	f, err := os.CreateTemp(filepath.Join(s.root, partialDir), "")
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	if err = errors.Join(err, f.Sync(), f.Close()); err == nil {
		err = place(f.Name(), path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(f.Name()))
	}
	return SyncDir(filepath.Dir(path))
}

// Get implements Store.
func (s *DirStore) Get(_ context.Context, name string, at int64, size int) ([]byte, error) {
	if err := checkRange(at, size); err != nil || size == 0 {
		return nil, err
	}
	path, err := s.path(name)
	if err != nil {
		return nil, err
	}
	f, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, ErrMissing
	} else if err != nil {
		return nil, err
	}
	defer f.Close()
	if size == Whole {
		return io.ReadAll(f)
	}
	data := make([]byte, size)
	n, err := f.ReadAt(data, at)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	return data[:n], nil
}

// List implements Store.
func (s *DirStore) List(ctx context.Context, prefix string) iter.Seq2[Object, error] {
	return func(yield func(Object, error) bool) {
		err := fs.WalkDir(os.DirFS(s.root), cmp.Or(strings.TrimSuffix(prefix, "/"), "."), func(name string, entry fs.DirEntry, err error) error {
			var info fs.FileInfo
			if err == nil {
				info, err = entry.Info()
			}
			switch {
			case errors.Is(err, fs.ErrNotExist):
				return nil // never made, or deleted during the walk
			case err != nil:
				return err
			case name == partialDir:
				return fs.SkipDir
			case !info.IsDir() && strings.HasPrefix(name, prefix) && !yield(Object{Name: name, Size: info.Size(), Modified: info.ModTime()}, nil):
				return fs.SkipAll
			}
			return ctx.Err()
		})
		if err != nil {
			yield(Object{}, err)
		}
	}
}

// Delete implements Store.
func (s *DirStore) Delete(_ context.Context, names ...string) error {
	for _, name := range names {
		path, err := s.path(name)
		if err != nil {
			return err
		}
		if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

// Ping implements Store.
func (s *DirStore) Ping(context.Context) error {
	_, err := os.Stat(s.root)
	return err
}
