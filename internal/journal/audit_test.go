package journal

import (
	"context"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/segment"
	"github.com/millrace-streams/millrace/test/testenv"
)

func (s *site) audit(f *frontend, store segment.Store) Audit {
	a, err := OpenAuditor(s.Context(), f.redis, store, testenv.Patience)
	require.NoError(s, err)
	audit, err := a.Audit(s.Context(), ns)
	require.NoError(s, err)
	return audit
}

func TestAnAuditNamesEachObjectThatARecoveryNeeds(t *testing.T) {
	s := newSite(t)
	f := s.open(AckJournal)
	f.add("a", "b")
	require.NoError(t, f.fold(true))
	f.add("c")
	s.wipe()
	f.add("d", "e")
	require.Empty(t, s.audit(f, s.store).Flaws)

	starts := slices.DeleteFunc(s.names(historyDir(ns)), func(name string) bool { return !strings.HasSuffix(name, kindStart) })
	needed := slices.Concat(starts, s.names(checkpointDir(ns)), s.names(entryDir(ns)))
	seal := slotName(1, 4, 4).in(ns)
	require.Contains(t, needed, seal)
	needed = slices.DeleteFunc(needed, func(name string) bool { return name == seal }) // the next start says the same
	require.GreaterOrEqual(t, len(needed), 8)
	for _, name := range needed {
		stored, err := s.store.Get(t.Context(), name, 0, segment.Whole)
		require.NoError(t, err)
		require.NoError(t, s.store.Put(t.Context(), name, stored[:len(stored)-1]))
		require.Equal(t, []Flaw{{name, "damaged: fails its checksum"}}, s.audit(f, s.store).Flaws)
		require.NoError(t, s.store.Delete(t.Context(), name))
		require.NotEmpty(t, s.audit(f, s.store).Flaws, name)
		require.NoError(t, s.store.Put(t.Context(), name, stored))
	}
}

// pruningStore lets a fold come between the listing of the journal and the reading of it.
type pruningStore struct {
	segment.Store
	prune func()
}

func (s *pruningStore) Get(ctx context.Context, name string, at int64, size int) ([]byte, error) {
	if prune := s.prune; strings.HasPrefix(name, historyDir(ns)) && prune != nil {
		s.prune = nil
		prune()
	}
	return s.Store.Get(ctx, name, at, size)
}

func TestAnAuditLooksAgainAfterAFold(t *testing.T) {
	s := newSite(t)
	f := s.open(AckJournal)
	f.add("a", "b")
	audit := s.audit(f, &pruningStore{s.store, func() { require.NoError(t, f.fold(true)) }})
	require.Empty(t, s.names(entryDir(ns)))
	require.Equal(t, Audit{History: 1, Objects: 1}, audit)
}
