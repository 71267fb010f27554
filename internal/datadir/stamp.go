package datadir

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"sync"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/clock"
)

const (
	stampVersion = 1
	// stampSize is fixed, so that a write needs no new room and leaves nothing of the last.
	stampSize = 160
)

// stamp lies among the objects, and says which index names them and how far that has got. It is written after
// each commit and never synced, so it may be behind the index but is never ahead of it.
//
//	stamp = JSON, padded with spaces, and a line with the CRC-32 of all that in hex
type stamp struct {
	Version int `json:"v"`
	index.Origin
	// Time is the latest that surely had come, in Unix milliseconds.
	Time int64 `json:"time"`
}

func (s stamp) encode() []byte {
	text, _ := json.Marshal(s) // numbers and a string always have a JSON form
	text = fmt.Appendf(nil, "%-*s\n", stampSize-10, text)
	return fmt.Appendf(text, "%08x\n", crc32.ChecksumIEEE(text))
}

// parseStamp gives the zero stamp for one that is damaged, which then only fails to protect the index.
func parseStamp(stored []byte) (s stamp, err error) {
	text, sum, _ := bytes.Cut(stored, []byte("\n"))
	if string(sum) != fmt.Sprintf("%08x\n", crc32.ChecksumIEEE(stored[:min(len(text)+1, len(stored))])) || json.Unmarshal(text, &s) != nil {
		return stamp{}, nil //nolint:nilerr // as said above
	}
	if s.Version > stampVersion {
		return stamp{}, fmt.Errorf("%s: %w: stamp version %d, and this release reads up to %d", stampFile, index.ErrNewerFormat, s.Version, stampVersion)
	}
	return s, nil
}

func readStamp(path string) (stamp, error) {
	stored, err := os.ReadFile(filepath.Join(path, stampFile))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return stamp{}, err
	}
	return parseStamp(stored)
}

type stamper struct {
	mu      sync.Mutex
	file    *os.File
	clock   *clock.Clock
	commits uint64
}

func openStamper(path string, o index.Origin, c *clock.Clock) (*stamper, error) {
	file, err := os.OpenFile(filepath.Join(path, stampFile), os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	s := &stamper{file: file, clock: c}
	s.write(o)
	if err := errors.Join(file.Truncate(stampSize), file.Sync()); err != nil && !isNoSpace(err) {
		return nil, errors.Join(err, file.Close())
	}
	return s, nil
}

// write may fail, which leaves the stamp behind.
func (s *stamper) write(o index.Origin) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if o.Commits >= s.commits {
		s.commits = o.Commits
		_, _ = s.file.WriteAt(stamp{stampVersion, o, s.clock.Read().Earliest}.encode(), 0)
	}
}

func (s *stamper) close() error { return s.file.Close() }
