package state

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/test/testenv"
)

func TestRulesOfABatchBuildOnEachOtherInOneCommit(t *testing.T) {
	onBothIndexes(t, func(t *testing.T, a, b frontend) {
		for _, r := range a.submit(nil, slices.Repeat([]Rule{increment("n")}, 50)...) {
			require.NoError(t, failureOf(r))
		}
		require.NoError(t, a.Update(namespace, increment("n")))
		require.Equal(t, "51", b.stored(t, "n"))
		require.EqualValues(t, 2, a.calls.commits.Load(), "a right guess costs no second commit")
		require.Zero(t, a.calls.reads.Load())
	})
}

func TestBatchOverTheLimitKeepsItsOrder(t *testing.T) {
	onBothIndexes(t, func(t *testing.T, a, _ frontend) {
		for i, r := range a.submit(nil, slices.Repeat([]Rule{appendOne}, maxCommitRequests+3)...) {
			requirePosition(t, i, r)
		}
		require.EqualValues(t, 2, a.calls.commits.Load())
	})
}

func TestWrongGuessesAreCorrected(t *testing.T) {
	onBothIndexes(t, func(t *testing.T, a, b frontend) {
		require.NoError(t, b.Update(namespace, set("n", "10")))
		require.NoError(t, a.Update(namespace, increment("n")))
		require.Equal(t, "11", a.stored(t, "n"), "guessed absent")

		require.NoError(t, b.Update(namespace, increment("n")))
		require.Equal(t, "12", a.stored(t, "n"), "guessed an old value")

		require.NoError(t, a.Update(namespace, func(tx *Tx) error { tx.Delete("n"); return nil }))
		require.NoError(t, b.Update(namespace, increment("n")))
		require.Equal(t, "1", a.stored(t, "n"), "guessed present")
	})
}

func TestWrongGuessIsCorrectedWhenTheCacheHasNoRoom(t *testing.T) {
	f := newFrontend(openEmbedded(t), 0)
	f.calls.afterCommit = func(call int64) error {
		if call > 10 {
			return errors.New("the rule is not learning")
		}
		return nil
	}
	require.NoError(t, f.Update(namespace, both(set("pointer", "n"), set("n", "10"))))
	require.NoError(t, f.Update(namespace, func(tx *Tx) error {
		if key := tx.Get("pointer"); key != nil {
			return increment(string(key.Bytes()))(tx)
		}
		return errRefused
	}))
	require.Equal(t, "11", f.stored(t, "n"))
}

func TestRefusalsAreConfirmedByTheIndex(t *testing.T) {
	onBothIndexes(t, func(t *testing.T, a, b frontend) {
		require.NoError(t, a.Update(namespace, set("door", "shut")))
		require.NoError(t, b.Update(namespace, set("door", "open")))
		require.NoError(t, a.Update(namespace, appendIf("door", "open")), "a refusal on a stale guess is overturned")

		require.NoError(t, b.Update(namespace, set("door", "shut")))
		require.ErrorIs(t, a.Update(namespace, both(set("trace", "x"), appendIf("door", "open"))), errRefused)
		require.EqualValues(t, 1, b.tail(t))
		require.Empty(t, b.stored(t, "trace"))
		require.Nil(t, a.Known(namespace, "trace"))
	})
}

func TestRefusalBuiltOnAWriteThatFailsIsOverturned(t *testing.T) {
	onBothIndexes(t, func(t *testing.T, a, _ frontend) {
		requests := a.submit(nil, both(set("taken", "yes"), appendAt(5)), appendIf("taken", ""))
		require.Equal(t, &TailMismatch{Next: 0}, failureOf(requests[0]))
		requirePosition(t, 0, requests[1])
	})
}

func TestProbeGivesARefusalThePosition(t *testing.T) {
	onBothIndexes(t, func(t *testing.T, a, b frontend) {
		require.NoError(t, b.Update(namespace, both(appendOne, appendOne)))
		position, err := a.submit(nil, func(tx *Tx) error { tx.Probe(testLog); return errRefused })[0].Wait()
		require.ErrorIs(t, err, errRefused)
		require.EqualValues(t, 2, position.First)
	})
}

func TestPanicFailsOnlyItsOwnRequest(t *testing.T) {
	f := newFrontend(openEmbedded(t), cacheSize)
	requests := f.submit(nil, both(appendOne, func(*Tx) error { panic("a bug") }), appendOne)
	require.ErrorContains(t, failureOf(requests[0]), "a bug")
	requirePosition(t, 0, requests[1])
}

func TestTailGuard(t *testing.T) {
	onBothIndexes(t, func(t *testing.T, a, b frontend) {
		requests := a.submit(nil, appendAt(0), appendAt(0), appendAt(1))
		requirePosition(t, 0, requests[0])
		require.Equal(t, &TailMismatch{Next: 1}, failureOf(requests[1]))
		requirePosition(t, 1, requests[2])

		// The wrong guess gives a wrong tail too, which must not be reported as a mismatch.
		require.NoError(t, a.Update(namespace, set("next", "2")))
		require.NoError(t, b.Update(namespace, func(tx *Tx) error {
			if tx.Get("next") == nil {
				return appendAt(0)(tx)
			}
			return appendAt(2)(tx)
		}))
		require.EqualValues(t, 3, a.tail(t))
	})
}

func TestChainKeepsItsOrderThroughWrongGuesses(t *testing.T) {
	onBothIndexes(t, func(t *testing.T, a, b frontend) {
		require.NoError(t, b.Update(namespace, both(set("n", "1"), set("door", "open"))))
		rules := []Rule{both(increment("n"), appendOne), appendOne, appendIf("door", "open"), appendOne, appendAt(4)}
		for i, r := range a.submit(new(Chain), rules...) {
			requirePosition(t, i, r)
		}
	})
}

func TestNothingLandsBehindAFailureInItsChain(t *testing.T) {
	failures := map[string]func(*Request){
		"refusal":             func(r *Request) { r.Rule = appendIf("door", "ajar") },
		"refusal unforeseen":  func(r *Request) { r.Rule = appendIf("door", "") },
		"tail mismatch":       func(r *Request) { r.Rule = appendAt(99) },
		"doom":                func(r *Request) { r.Doom(errRefused) },
		"deadline has passed": func(r *Request) { r.Deadline = time.Unix(0, 0) },
	}
	for name, spoil := range failures {
		t.Run(name, func(t *testing.T) {
			onBothIndexes(t, func(t *testing.T, a, b frontend) {
				require.NoError(t, b.Update(namespace, set("door", "shut")))
				chain := new(Chain)
				ahead, failing, behind := a.NewRequest(appendOne, chain), a.NewRequest(appendOne, chain), a.NewRequest(appendOne, chain)
				outsider := a.NewRequest(appendOne, nil)
				spoil(failing)
				a.Submit(namespace, ahead, failing, behind, outsider)

				requirePosition(t, 0, ahead)
				require.Error(t, failureOf(failing))
				require.NotErrorIs(t, failureOf(failing), ErrChainBroken)
				require.ErrorIs(t, failureOf(behind), ErrChainBroken)
				requirePosition(t, 1, outsider)
				require.ErrorIs(t, failureOf(a.submit(chain, appendOne)[0]), ErrChainBroken)
				require.EqualValues(t, 2, b.tail(t))
			})
		})
	}
}

func TestUnknownOutcomeIsNotRetriedAndBreaksItsChain(t *testing.T) {
	f, chain := newFrontend(openEmbedded(t), cacheSize), new(Chain)
	f.calls.afterCommit = func(call int64) error {
		if call == 1 {
			return errors.New("the reply was lost")
		}
		return nil
	}
	require.True(t, fault.Is(failureOf(f.submit(chain, both(increment("n"), appendOne))[0]), fault.Unavailable))
	require.ErrorIs(t, failureOf(f.submit(chain, appendOne)[0]), ErrChainBroken)
	require.EqualValues(t, 1, f.tail(t))
	require.NoError(t, f.Update(namespace, increment("n")))
	require.Equal(t, "2", f.stored(t, "n"))
}

func TestContendingStoresLoseNoUpdate(t *testing.T) {
	url := testenv.StartRedis(t).URL
	frontends := []frontend{newFrontend(openRedis(t, url), cacheSize), newFrontend(openRedis(t, url), cacheSize)}
	const writers, each = 16, 20
	var (
		group errgroup.Group
		taken [writers * each]uint64
	)
	for w := range writers {
		group.Go(func() error {
			for i := range each {
				position, err := frontends[w%2].submit(nil, both(increment("n"), appendOne))[0].Wait()
				if taken[w*each+i] = position.First; err != nil {
					return err
				}
			}
			return nil
		})
	}
	require.NoError(t, group.Wait())
	require.Equal(t, "320", frontends[0].stored(t, "n"))
	slices.Sort(taken[:])
	for i, position := range taken {
		require.EqualValues(t, i, position)
	}
}

func TestPlainAppendsOfTwoStoresNeverConflict(t *testing.T) {
	onBothIndexes(t, func(t *testing.T, a, b frontend) {
		for i := range 10 {
			requirePosition(t, 2*i, a.submit(nil, appendIf("door", ""))[0])
			requirePosition(t, 2*i+1, b.submit(nil, appendIf("door", ""))[0])
		}
		require.EqualValues(t, 20, a.calls.commits.Load()+b.calls.commits.Load())
	})
}
