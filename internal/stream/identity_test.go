package stream

import (
	"strings"
	"testing"

	"github.com/google/uuid"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/millrace-streams/millrace/internal/fault"
)

// Clients keep ids, so their form must not change.
func TestIDsArePinned(t *testing.T) {
	require.Equal(t, "5bd75a83-45e5-4233-a799-aabbccddeeff", (&Stream{Number: 0x3399aabbccddeeff}).ID())
}

func TestIDsAreVersion4UUIDsThatRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		number := rapid.Uint64().Draw(t, "number")
		id := formatID(number)
		require.Equal(t, uuid.Version(4), id.Version())
		require.Equal(t, uuid.RFC4122, id.Variant())
		parsed, ok := parseID(strings.ToUpper(id.String()))
		require.True(t, ok)
		require.Equal(t, number, parsed)
	})
}

func TestAnIDNeverReachesASuccessor(t *testing.T) {
	onBothStorages(t, func(t *testing.T, s storage) {
		a, b := s.frontend(), s.frontend()
		a.create(orders, Creation{})
		id := a.open(orders).ID()
		ref, err := b.Resolve(t.Context(), DefaultNamespace, id)
		require.NoError(t, err)
		require.Equal(t, id, b.open(ref).ID())
		_, err = b.Resolve(t.Context(), "other", id)
		requireKind(t, fault.NotFound, err)

		require.NoError(t, a.Delete(orders))
		a.create(orders, Creation{})
		for _, f := range []frontend{a, b} {
			if ref, err = f.Resolve(t.Context(), DefaultNamespace, id); err == nil {
				_, err = f.Append(t.Context(), ref, Append{Prepare: records("x")})
			}
			requireKind(t, fault.NotFound, err)
		}
	})
}

func FuzzParseID(f *testing.F) {
	for _, seed := range []string{"", formatID(1).String(), "a3f1b2c4-d5e6-7890-abcd-ef1234567890", strings.Repeat("-", 36)} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if number, ok := parseID(text); ok {
			require.Equal(t, strings.ToLower(text), formatID(number).String())
		}
	})
}
