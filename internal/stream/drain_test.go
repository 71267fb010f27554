package stream

import (
	"errors"
	"fmt"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/namespace"
	"github.com/millrace-streams/millrace/internal/state"
	"github.com/millrace-streams/millrace/test/testenv"
)

const team = "team"

func inTeam(name any) Ref { return Ref{Namespace: team, Name: fmt.Sprint(name)} }

func (f frontend) fillTeam(streams int) {
	var creators errgroup.Group
	for i := range streams {
		creators.Go(func() error {
			_, err := f.Create(f.t.Context(), inTeam(i), Creation{})
			return err
		})
	}
	require.NoError(f.t, creators.Wait())
}

// entriesInTeam also counts streams that are kept only for their forks.
func (f frontend) entriesInTeam() (n int) {
	for _, err := range f.state.Scan(f.t.Context(), team, state.StreamPrefix, "", "") {
		require.NoError(f.t, err)
		n++
	}
	return n
}

func (f frontend) awaitTeamFreed() {
	testenv.WaitFor(f.t, "the name to be free", func() bool {
		n, err := f.Namespaces().Get(f.t.Context(), team)
		require.NoError(f.t, err)
		return n.Phase == namespace.Absent
	})
}

func TestAnotherFrontendFinishesADeletion(t *testing.T) {
	onBothStorages(t, func(t *testing.T, s storage) {
		a, b := s.frontend(), s.frontend()
		a.fillTeam(2 * drainStep)
		for _, fork := range [][2]string{{"fork", "0"}, {"a fork's fork", "fork"}} {
			name, source := fork[0], fork[1]
			_, err := a.Create(t.Context(), inTeam(name), Creation{Fork: &Fork{Source: source}})
			require.NoError(t, err)
		}
		a.Close()
		deleting, err := a.Namespaces().BeginDeletion(team)
		require.NoError(t, err)
		done, err := a.Drain(t.Context(), deleting)
		require.NoError(t, err)
		require.False(t, done)
		require.Equal(t, drainStep+3, a.entriesInTeam(), "one step, in which the source of the forks had to stay")
		_, err = a.Create(t.Context(), inTeam("late"), Creation{})
		require.ErrorIs(t, err, namespace.ErrDeleting)

		b.awaitTeamFreed()
		require.Zero(t, b.entriesInTeam())
		_, err = a.Append(t.Context(), inTeam(99), Append{Prepare: records("x")})
		require.True(t, fault.Is(err, fault.NotFound), err)

		b.fillTeam(1)
		done, err = a.Drain(t.Context(), deleting)
		require.NoError(t, err)
		require.True(t, done)
		require.Equal(t, 1, a.entriesInTeam(), "a step that comes late spares the name's next life")
	})
}

func TestNoStreamOutlivesItsNamespace(t *testing.T) {
	onBothStorages(t, func(t *testing.T, s storage) {
		a, b := s.frontend(), s.frontend()
		a.fillTeam(promptSteps * drainStep)
		var (
			creators errgroup.Group
			made     atomic.Int64
		)
		for range 8 {
			creators.Go(func() error {
				for {
					_, err := b.Create(t.Context(), inTeam(-made.Add(1)), Creation{NeedsNamespace: true})
					if errors.Is(err, namespace.ErrDeleting) || errors.Is(err, namespace.ErrAbsent) {
						return nil
					} else if err != nil {
						return err
					}
				}
			})
		}
		testenv.WaitFor(t, "the creators to be busy", func() bool { return made.Load() > 16 })
		require.NoError(t, a.DeleteNamespace(t.Context(), team))
		require.NoError(t, creators.Wait())
		a.awaitTeamFreed()
		require.Zero(t, a.entriesInTeam())
	})
}
