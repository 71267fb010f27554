package e2e

import (
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/millrace-streams/millrace/test/testenv"
)

func TestOffsets(t *testing.T) {
	twoClients{"made-again": testOffsetOfADeletedStream, "forks": testOffsetsOfForks}.run(t)
}

// offsetAfter appends a record.
func (s stream) offsetAfter(t *testing.T, c testenv.Client, record string) string {
	t.Helper()
	return c.Do(t, http.MethodPost, s.path(), record, asJSON...).Require(t, http.StatusNoContent).Header.Get("Stream-Next-Offset")
}

func (s stream) forkAt(t *testing.T, c testenv.Client, name stream, at string) testenv.Response {
	t.Helper()
	return c.Do(t, http.MethodPut, name.path(), "", "Stream-Forked-From", s.path(), "Stream-Fork-Offset", at)
}

func testOffsetOfADeletedStream(t *testing.T, a, b testenv.Client) {
	s := createStream(t, a, "again")
	kept := s.offsetAfter(t, a, "[1,2,3]")
	a.Do(t, http.MethodDelete, s.path(), "").Require(t, http.StatusNoContent)
	createStream(t, b, s)
	for _, more := range []string{`"a"`, `["b","c"]`, `"d"`} {
		tail := s.offsetAfter(t, b, more)
		for _, live := range []string{"", "&live=long-poll", "&live=sse"} {
			require.Contains(t, a.Do(t, http.MethodGet, s.path()+"?offset="+kept+live, "").Require(t, http.StatusGone).Body, "deleted")
		}
		a.Do(t, http.MethodGet, s.path()+"?offset=-1&live=sse", "", "Last-Event-ID", kept).Require(t, http.StatusGone)
		s.forkAt(t, a, "stale", kept).Require(t, http.StatusBadRequest)
		refused := a.Do(t, http.MethodPost, s.path(), "0", jsonWith("If-Match", `"`+kept+`"`)...).Require(t, http.StatusPreconditionFailed)
		require.Equal(t, tail, refused.Header.Get("Stream-Next-Offset"))
	}
	require.Equal(t, `["d"]`, a.Do(t, http.MethodGet, s.from(3), "").Body, "the form without a mark stays valid")
}

func testOffsetsOfForks(t *testing.T, a, b testenv.Client) {
	source, fork := stream("source"), stream("fork")
	start := a.Do(t, http.MethodPut, source.path(), "", asJSON...).Header.Get("Stream-Next-Offset")
	shared, apart := source.offsetAfter(t, a, "1"), source.offsetAfter(t, a, "2")
	require.Equal(t, start, source.forkAt(t, b, "empty", start).Require(t, http.StatusCreated).Header.Get("Stream-Next-Offset"))
	require.Equal(t, shared, source.forkAt(t, b, fork, shared).Require(t, http.StatusCreated).Header.Get("Stream-Next-Offset"))
	own := fork.offsetAfter(t, b, `"own"`)
	require.Equal(t, own, fork.forkAt(t, a, "deeper", own).Require(t, http.StatusCreated).Header.Get("Stream-Next-Offset"))
	require.True(t, slices.IsSorted([]string{offset(0), start, shared, own, stream("deeper").offsetAfter(t, a, `"deep"`)}))
	for from, want := range map[string]string{start: `[1,"own","deep"]`, shared: `["own","deep"]`, own: `["deep"]`} {
		require.Equal(t, want, b.Do(t, http.MethodGet, stream("deeper").path()+"?offset="+from, "").Body)
	}
	a.Do(t, http.MethodGet, fork.path()+"?offset="+apart, "").Require(t, http.StatusGone)

	for _, s := range []stream{"deeper", fork} {
		a.Do(t, http.MethodDelete, s.path(), "").Require(t, http.StatusNoContent)
	}
	source.forkAt(t, b, fork, shared).Require(t, http.StatusCreated)
	fork.append(t, b, `["a","b"]`)
	a.Do(t, http.MethodGet, fork.path()+"?offset="+own, "").Require(t, http.StatusGone)
}

func TestAStreamOfVersion1AndItsForksKeepTheirOffsets(t *testing.T) {
	t.Parallel()
	c := startVersion1(t)
	old := c.AddFrontend()
	s := createStream(t, old.Client, "kept")
	require.Equal(t, offset(1), s.offsetAfter(t, old.Client, "1"))
	old.Terminate()
	old.Wait()

	today := addToday(c).Client
	require.Equal(t, offset(2), s.offsetAfter(t, today, "2"))
	s.forkAt(t, today, "fork", offset(1)).Require(t, http.StatusCreated)
	require.Equal(t, offset(2), stream("fork").offsetAfter(t, today, "3"))
	require.Len(t, strings.Split(createStream(t, today, "new").offsetAfter(t, today, "1"), "_"), 3)
}
