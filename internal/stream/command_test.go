package stream

import (
	"encoding/binary"
	"errors"
	"math"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/segment"
)

func commandRecord(name, body string) segment.Record {
	return segment.Record{Headers: segment.AddHeader(nil, "", name), Body: []byte(body)}
}

func trimRecord(seq uint64) segment.Record {
	return commandRecord(TrimCommand, string(binary.BigEndian.AppendUint64(nil, seq)))
}

// withToken is an append of a writer who knows of fences. The token may be nil.
func withToken(token *string, list ...segment.Record) Append {
	return Append{Fencing: &Fencing{Token: token}, Prepare: func(*Config) ([]segment.Record, error) { return list, nil }}
}

func TestFenceAdmitsItsHolderAndThoseWhoOptOut(t *testing.T) {
	onBothStorages(t, func(t *testing.T, s storage) {
		f, stale := s.frontend(), s.frontend()
		f.create(orders, Creation{})
		stale.add("before")
		// fencedBy is empty if the append landed.
		fencedBy := func(f frontend, a Append) []string {
			_, err := f.Append(t.Context(), orders, a)
			if mismatch, ok := errors.AsType[*FenceMismatch](err); ok {
				return []string{mismatch.Current}
			}
			require.NoError(t, err)
			return nil
		}
		data := segment.Record{Body: []byte("x")}

		require.Empty(t, fencedBy(f, withToken(new(""), commandRecord(FenceCommand, "first"), commandRecord(FenceCommand, "one"))))
		require.Equal(t, []string{"one"}, fencedBy(stale, Append{Prepare: records("unaware")}))
		require.Equal(t, []string{"one"}, fencedBy(stale, Append{Close: true}))
		require.Equal(t, []string{"one"}, fencedBy(stale, withToken(new(""), data)))
		both := withToken(new("first"), commandRecord(FenceCommand, "two"), trimRecord(9))
		both.MatchSeq = new(uint64(0))
		require.Equal(t, []string{"one"}, fencedBy(stale, both), "the token is judged before the tail")
		require.Empty(t, fencedBy(stale, withToken(new("one"), data)))
		require.Empty(t, fencedBy(stale, withToken(nil, data)))
		require.Empty(t, fencedBy(f, withToken(nil, commandRecord(FenceCommand, ""))))
		require.EqualValues(t, 6, stale.add("after").First)
		require.Equal(t, []string{"before", "x", "x", "after"}, f.all())
	})
}

func TestTrimReachesNoFurtherThanItsOwnRecord(t *testing.T) {
	onBothStorages(t, func(t *testing.T, s storage) {
		f := s.frontend()
		f.create(orders, Creation{Prepare: records("0", "1", "2")})
		startAfter := func(list ...segment.Record) int {
			_, err := f.Append(t.Context(), orders, withToken(nil, list...))
			require.NoError(t, err)
			return int(f.open(orders).Start)
		}
		require.Equal(t, 2, startAfter(trimRecord(2)))
		require.Equal(t, 2, startAfter(trimRecord(1)))
		require.Equal(t, 6, startAfter(trimRecord(math.MaxUint64), segment.Record{Body: []byte("6")}, trimRecord(0)))
		kept, err := scanBodies(t.Context(), f.open(orders), Range{From: 6, To: AtTail})
		require.NoError(t, err)
		require.Equal(t, []string{"6"}, kept)
		require.Equal(t, 9, startAfter(trimRecord(100)))
	})
}

func TestMalformedCommandsAreRefused(t *testing.T) {
	named := segment.AddHeader(nil, "name", "value")
	for want, r := range map[string]segment.Record{
		"is not a command":    commandRecord("", ""),
		"at most 36 bytes":    commandRecord(FenceCommand, strings.Repeat("x", MaxFenceSize+1)),
		"of UTF-8":            commandRecord(FenceCommand, "\xff"),
		"8 bytes big-endian":  commandRecord(TrimCommand, "5"),
		"has no other header": {Headers: append(segment.AddHeader(nil, "", FenceCommand), named...)},
		"may be empty only":   {Headers: segment.AddHeader(named, "", FenceCommand)},
	} {
		_, _, err := extractCommands([]segment.Record{{}, r})
		requireKind(t, fault.Invalid, err)
		require.ErrorContains(t, err, want)
	}
}
