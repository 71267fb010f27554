package auth

import (
	"net/netip"
	"path"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/millrace-streams/millrace/internal/state"
)

func TestPatternsMatchAsGlobsAndCoverOnlyWhatTheyMatch(t *testing.T) {
	patterns := rapid.StringMatching(`[ab]{0,3}\*?`)
	rapid.Check(t, func(t *rapid.T) {
		outer, inner, name := patterns.Draw(t, "outer"), patterns.Draw(t, "inner"), rapid.StringMatching(`[ab]{0,4}`).Draw(t, "name")
		wide, narrow := Names{ParsePattern(outer)}, Names{ParsePattern(inner)}
		require.Equal(t, outer, wide[0].String())
		want, err := path.Match(outer, name)
		require.NoError(t, err)
		require.Equal(t, want, wide.Has(name))
		require.False(t, wide.covers(narrow) && narrow.Has(name) && !wide.Has(name))
	})
}

func TestNamespaceNames(t *testing.T) {
	for _, name := range []string{"a", "millrace", "team-7"} {
		require.NoError(t, CheckNamespace(name))
	}
	for _, name := range []string{"", state.SystemNamespace, "A", "-a", "a-", "a/b", "..", "a}b", "a\n", string(make([]byte, 49))} {
		require.Error(t, CheckNamespace(name), name)
	}
}

func TestIPv4NetworkIsTheSameInEveryNotation(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		address, bits := netip.AddrFrom4([4]byte(rapid.SliceOfN(rapid.Byte(), 4, 4).Draw(t, "address"))), rapid.IntRange(0, 32).Draw(t, "bits")
		want, mapped := netip.PrefixFrom(address, bits), netip.AddrFrom16(address.As16())
		texts := []string{want.String(), netip.PrefixFrom(mapped, 96+bits).String()}
		if bits == 32 {
			texts = append(texts, address.String(), mapped.String())
		}
		for _, text := range texts {
			got, err := ParseNetwork(text)
			require.NoError(t, err)
			require.Equal(t, want.Masked(), got)
		}
	})
}

func FuzzParseNetwork(f *testing.F) {
	for _, seed := range []string{"10.0.0.1", "10.0.0.1/8", "::1", "2001:db8::/32", "::ffff:1.2.3.4/90", "fe80::1%eth0", "1.2.3.4/33", ""} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if network, err := ParseNetwork(text); err == nil {
			require.True(t, network.Contains(network.Addr()))
			again, err := ParseNetwork(network.String())
			require.NoError(t, err)
			require.Equal(t, network, again)
		}
	})
}
