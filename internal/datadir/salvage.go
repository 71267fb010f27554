package datadir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/segment"
)

// Salvaged is what can still be read of a data directory's index.
type Salvaged struct {
	// Images has every namespace that the index or the objects show.
	Images map[string]*index.Image
	// Damage says why an image is not all that the index had.
	Damage map[string]error
	// Behind is set if there may have been commits that the index does not have.
	Behind error
}

// Salvage changes nothing. It fails if a server is using the directory.
func Salvage(path string) (Salvaged, error) {
	s := Salvaged{Images: map[string]*index.Image{state.SystemNamespace: index.NewImage()}, Damage: map[string]error{}}
	last, err := readStamp(path)
	if err != nil {
		return s, err
	}
	for _, name := range Namespaces(path) {
		s.Images[name] = index.NewImage()
	}
	survey, err := index.SurveyFile(filepath.Join(path, IndexFile), func(name string, c index.Change) {
		if s.Images[name] == nil {
			s.Images[name] = index.NewImage()
		}
		if err := s.Images[name].Apply(c); err != nil {
			s.Damage[name] = err
		}
	})
	switch {
	case errors.Is(err, index.ErrInUse):
		return s, fmt.Errorf("%s is %w; stop the server first", IndexFile, err)
	case err != nil && !errors.Is(err, index.ErrDamaged) && !errors.Is(err, fs.ErrNotExist):
		return s, err
	case survey.ID != "" && last.ID != "" && survey.ID != last.ID:
		return s, fmt.Errorf("%w; move it away, and run the repair again", checkFit(path, survey, last))
	}
	if s.Behind = checkFit(path, survey, last); err != nil && !errors.Is(err, fs.ErrNotExist) && s.Behind == nil && last.Commits == 0 {
		s.Behind = err // with no stamp, nothing shows that it has the last commit
	}
	for name := range s.Images {
		if _, known := survey.Damage[name]; err != nil && (s.Behind != nil || errors.Is(err, index.ErrDamaged)) && !known {
			s.Damage[name] = err
		} else if damage := survey.Damage[name]; damage != nil || errors.Is(err, index.ErrDamaged) {
			s.Damage[name] = errors.Join(damage, err)
		}
	}
	return s, nil
}

// Replace gives the directory a new index file. The old one stays beside it, under a name with the time.
func Replace(path string, images map[string]*index.Image, now time.Time) error {
	current := filepath.Join(path, IndexFile)
	fresh := current + ".new"
	if err := os.Remove(fresh); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	ix, err := index.OpenEmbedded(fresh)
	if err != nil {
		return err
	}
	for name, m := range images {
		err = errors.Join(err, ix.Load(name, m))
	}
	if err := errors.Join(err, ix.Close(), os.MkdirAll(filepath.Join(path, ObjectsDir), 0o700)); err != nil {
		return err
	}
	if err := os.Link(current, current+".before-repair-"+now.UTC().Format(timeInNames)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := errors.Join(os.Rename(fresh, current), segment.SyncDir(path)); err != nil {
		return err
	}
	stamp, err := openStamper(path, ix.Survey().Origin, nil)
	if err != nil {
		return err
	}
	return stamp.close()
}
