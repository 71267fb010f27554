package inspect

import (
	"crypto/rand"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/internal/event"
	"github.com/millrace-streams/millrace/segment"
)

var id = segment.ID{15: 7}

func build(records ...segment.Record) []byte {
	b := segment.NewBuilder(id, event.Terms)
	b.StartRun(0)
	for _, r := range records {
		b.Add(&r)
	}
	return b.Finish().Bytes
}

func printed(t *testing.T, stored []byte, o Options) (lines []string, err error) {
	store, err := segment.OpenDir(t.TempDir())
	require.NoError(t, err)
	require.NoError(t, store.Put(t.Context(), "s", stored))
	var out strings.Builder
	err = Print(t.Context(), &out, segment.NewReader(store, "s", id, time.Minute), o)
	return strings.Split(strings.TrimSuffix(out.String(), "\n"), "\n"), err
}

var awkward = build(segment.Record{Time: 5, LamportGap: 2, Headers: segment.AddHeader(nil, "a\n", "\xff"), Body: []byte("\x1b[2J\nblock 9")})

func TestUsersBytesStayText(t *testing.T) {
	lines, err := printed(t, awkward, Options{Records: true})
	require.NoError(t, err)
	require.Regexp(t, `^segment 0{31}7 made=1970-01-01T00:00:00.007Z size=\d+ head_size=\d+ blocks=1 records=1$`, lines[0])
	require.Equal(t, []string{`  record 0 time=5 lamport_gap=2 "a\n":"\xff" body="\x1b[2J\nblock 9"`}, lines[2:])

	lines, err = printed(t, awkward, Options{Records: true, JSON: true})
	require.NoError(t, err)
	require.Equal(t, []string{
		`{"record":{"block":0,"record":0,"time":5,"lamport_gap":2,"headers":[["a\n",{"base64":"/w=="}]],"body":"\u001b[2J\nblock 9"}}`,
	}, lines[2:])
}

func TestBlocksAfterADamagedOneArePrinted(t *testing.T) {
	large := segment.Record{Body: make([]byte, 3<<20)} // three of these take several reads
	_, _ = rand.Read(large.Body)
	stored := build(large, large, large)
	stored[len(stored)/2] ^= 1
	lines, err := printed(t, stored, Options{})
	require.ErrorIs(t, err, segment.ErrDamaged)
	require.Regexp(t, `^block 0 .*\nblock 1 .*\n  damaged: .*checksum\nblock 2 .*$`, strings.Join(lines[1:], "\n"))
}

func FuzzPrint(f *testing.F) {
	for size := range len(awkward) + 1 {
		f.Add(awkward[:size])
	}
	f.Fuzz(func(t *testing.T, stored []byte) {
		_, err := printed(t, stored, Options{Records: true, JSON: true})
		require.Equal(t, string(stored) == string(awkward), err == nil, err)
	})
}
