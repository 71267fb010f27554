package stream

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"
)

func TestListMatchesASortedFilterAcrossPages(t *testing.T) {
	onBothStorages(t, func(t *testing.T, s storage) {
		f, names := s.frontend(), []string{"a", "b", "b/", "c", "é"}
		for i := range 600 {
			names = append(names, fmt.Sprintf("b/%03d", i))
		}
		slices.Sort(names)
		var creators errgroup.Group
		for _, name := range names {
			creators.Go(func() error {
				_, err := f.Create(t.Context(), Ref{Namespace: DefaultNamespace, Name: name}, Creation{})
				return err
			})
		}
		require.NoError(t, creators.Wait())
		// Neither a stream that is kept only for its fork, nor one that has expired, is listed.
		f.create(orders, Creation{})
		f.create(Ref{Namespace: DefaultNamespace, Name: "old"}, Creation{Fork: &Fork{Source: orders.Name}, Config: Config{ExpiresAt: new(int64(1))}})
		require.NoError(t, f.Delete(orders))

		for _, prefix := range []string{"", "b", "b/2", "é", "z"} {
			for _, after := range []string{"", "a", "b/", "b/087", "b/255x", "\xff"} {
				got := []string{}
				for listed, err := range f.List(t.Context(), DefaultNamespace, prefix, after) {
					require.NoError(t, err)
					got = append(got, listed.Name)
				}
				want := slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !strings.HasPrefix(name, prefix) || name <= after })
				require.Equal(t, want, got, "prefix %q after %q", prefix, after)
			}
		}
	})
}
