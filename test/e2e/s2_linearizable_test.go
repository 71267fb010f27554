package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/millrace-streams/millrace/test/testenv"
)

// logOperation is an append if it has a Body, else a read if it has From, else a check-tail.
type logOperation struct {
	Body  string
	Fence bool // the body is the new token
	Match *int
	Token *string
	From  *int
}

// logOutcome is all that a client learns. Seq is where an append landed, or the tail.
type logOutcome struct {
	Status, Seq int
	Token       string
	Bodies      []string
}

type logState struct {
	bodies []string
	token  string
}

// step is the specification: one log that takes one operation at a time.
func (s logState) step(op logOperation) (logOutcome, logState) {
	tail := len(s.bodies)
	switch {
	case op.From != nil && *op.From >= tail:
		return logOutcome{Status: http.StatusRequestedRangeNotSatisfiable, Seq: tail}, s
	case op.From != nil:
		return logOutcome{Status: http.StatusOK, Bodies: s.bodies[*op.From:]}, s
	case op.Body == "":
		return logOutcome{Status: http.StatusOK, Seq: tail}, s
	case op.Token != nil && *op.Token != s.token:
		return logOutcome{Status: http.StatusPreconditionFailed, Token: s.token}, s
	case op.Match != nil && *op.Match != tail:
		return logOutcome{Status: http.StatusPreconditionFailed, Seq: tail}, s
	case op.Fence:
		s.token = op.Body
	}
	s.bodies = append(slices.Clip(s.bodies), op.Body)
	return logOutcome{Status: http.StatusOK, Seq: tail}, s
}

var logModel = porcupine.Model{
	Init: func() any { return logState{} },
	Step: func(state, input, output any) (bool, any) {
		want, next := state.(logState).step(input.(logOperation))
		got := output.(logOutcome)
		return got.Status == want.Status && got.Seq == want.Seq && got.Token == want.Token && slices.Equal(got.Bodies, want.Bodies), next
	},
	Equal: func(a, b any) bool { return slices.Equal(a.(logState).bodies, b.(logState).bodies) }, // bodies are unique, so they imply the token
}

func (op logOperation) request(s appendTarget) (method, path, body string) {
	switch {
	case op.From != nil:
		return http.MethodGet, fmt.Sprint(s.path(), "?seq_num=", *op.From), ""
	case op.Body == "":
		return http.MethodGet, s.path() + "/tail", ""
	}
	record := `{"body":"` + op.Body + `"}`
	if op.Fence {
		record = fenceCommand(op.Body)
	}
	doc, _ := json.Marshal(map[string]any{"records": []json.RawMessage{[]byte(record)}, "match_seq_num": op.Match, "fencing_token": op.Token})
	return http.MethodPost, s.path(), string(doc)
}

func (op logOperation) perform(ctx context.Context, c testenv.Client, s appendTarget) (logOutcome, error) {
	method, path, body := op.request(s)
	resp, err := c.Try(ctx, method, path, body, asJSON...)
	if err != nil {
		return logOutcome{}, err
	}
	var answer struct {
		Start, Tail struct {
			Seq int `json:"seq_num"`
		}
		Records []struct{ Body string }
		Seq     int    `json:"seq_num_mismatch"`
		Token   string `json:"fencing_token_mismatch"`
	}
	err = json.Unmarshal([]byte(resp.Body), &answer)
	o := logOutcome{Status: resp.Status, Seq: answer.Seq + answer.Start.Seq, Token: answer.Token}
	for _, r := range answer.Records {
		o.Bodies = append(o.Bodies, r.Body)
	}
	if op.Body == "" && o.Bodies == nil {
		o.Seq = answer.Tail.Seq
	}
	return o, err
}

// historyClient aims its conditions at what it last saw, so that they often hold and often do not.
type historyClient struct {
	*rand.Rand
	tail  int
	token string
}

func (c *historyClient) choose(body string) (op logOperation) {
	switch kind := c.IntN(10); {
	case kind < 2:
		return op
	case kind < 4:
		return logOperation{From: new(max(0, c.tail+2-c.IntN(5)))}
	default:
		op = logOperation{Body: body, Fence: kind == 4}
	}
	if c.IntN(2) == 0 {
		op.Match = new(c.tail + c.IntN(2))
	}
	if c.IntN(2) == 0 {
		op.Token = new(c.token)
	}
	return op
}

func (c *historyClient) learn(op logOperation, o logOutcome) {
	if c.tail = max(c.tail, o.Seq); o.Token != "" {
		c.token = o.Token
	} else if op.Fence && o.Status == http.StatusOK {
		c.token = op.Body
	}
}

func TestS2HistoriesAreLinearizable(t *testing.T) {
	t.Parallel()
	const clients, each = 6, 150 // fewer records than one read returns
	testenv.OnBothDeployments(t, func(t *testing.T, d testenv.Deployment) {
		s, began := newAppendTarget(t, d.Server(0).Client, ""), time.Now()
		history := make([]porcupine.Operation, clients*each)
		var group errgroup.Group
		for id := range clients {
			group.Go(func() error {
				c := historyClient{Rand: rand.New(rand.NewPCG(1, uint64(id)))}
				for i := range each {
					op, called := c.choose(fmt.Sprint(id, "-", i)), time.Since(began)
					o, err := op.perform(t.Context(), d.Server(c.IntN(2)).Client, s)
					if err != nil {
						return err
					}
					history[id*each+i] = porcupine.Operation{ClientId: id, Input: op, Call: int64(called), Output: o, Return: int64(time.Since(began))}
					c.learn(op, o)
				}
				return nil
			})
		}
		require.NoError(t, group.Wait())
		require.Equal(t, porcupine.Ok, porcupine.CheckOperationsTimeout(logModel, history, testenv.Patience))

		for what, is := range map[string]func(logOperation, logOutcome) bool{
			"matched append": func(op logOperation, o logOutcome) bool { return op.Match != nil && o.Status == http.StatusOK },
			"fence":          func(op logOperation, o logOutcome) bool { return op.Fence && o.Status == http.StatusOK },
			"wrong tail":     func(_ logOperation, o logOutcome) bool { return o.Status == http.StatusPreconditionFailed && o.Seq > 0 },
			"wrong token":    func(_ logOperation, o logOutcome) bool { return o.Token != "" },
			"read":           func(_ logOperation, o logOutcome) bool { return len(o.Bodies) > 1 },
		} {
			require.True(t, slices.ContainsFunc(history, func(h porcupine.Operation) bool {
				return is(h.Input.(logOperation), h.Output.(logOutcome))
			}), "the history has no %s", what)
		}

		// The checker must be able to fail: here is a tail that is one behind after all else has returned.
		end := int64(time.Since(began))
		stale := logOutcome{Status: http.StatusOK, Seq: len(s.bodies(t, d.Server(1).Client)) - 1}
		history = slices.Concat(history, []porcupine.Operation{{Input: logOperation{}, Call: end, Output: stale, Return: end + 1}})
		require.Equal(t, porcupine.Illegal, porcupine.CheckOperationsTimeout(logModel, history, testenv.Patience))
	})
}
