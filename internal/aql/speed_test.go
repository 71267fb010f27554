package aql

import (
	"errors"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

const sumQuery = "FROM 'order' FILTER _.total > 100 AGGREGATE SUM(_.total)"

// orderPayload has 256 bytes, with the total last.
var orderPayload = `{"id":"ord-000123456","customer":{"id":48213,"name":"Ada Example","tier":"gold"},"currency":"EUR",` +
	`"items":[{"sku":"A-100","qty":2},{"sku":"B-220","qty":1}],"paid":true,"note":"` + strings.Repeat("n", 63) + `","total":149.95}`

func startDiscarding(t testing.TB, text string) (*Pipeline, *Event) {
	q, err := Parse(allFeatures+text, testOptions)
	require.NoError(t, err)
	require.Len(t, orderPayload, 256)
	event := shopEvent(1, "com.example.shop", orderPayload, "order")
	return q.Start(t.Context(), func(r *Result) error {
		if r.Kind != Value {
			return errors.New(r.Message)
		}
		return nil
	}), &event
}

func TestCommonQueriesAllocateNothingForAnEvent(t *testing.T) {
	for _, text := range []string{
		"FROM 'order'",
		sumQuery,
		"FROM 'order' FILTER _.customer.tier = 'gold' & (_.refund ?? 0) = 0 LET n := _.items[1].qty SELECT n * 2",
		"FROM 'order' AGGREGATE [LAST(_), MAX(_.total), SUM(1)]",
	} {
		p, event := startDiscarding(t, text)
		var err error
		require.Zero(t, testing.AllocsPerRun(100, func() {
			event.Key.Lamport++
			err = errors.Join(err, p.Feed(event))
		}), text)
		require.NoError(t, err)
	}
}

func BenchmarkFeed(b *testing.B) {
	for name, text := range map[string]string{
		"pass":       "FROM 'order'",
		"sum":        sumQuery,
		"sum-nested": "FROM 'order' FILTER _.customer.id > 100 AGGREGATE SUM(_.customer.id)",
		"select":     "FROM 'order' SELECT { id: _.id, tier: _.customer.tier }",
	} {
		b.Run(name, func(b *testing.B) {
			p, event := startDiscarding(b, text)
			b.ReportAllocs()
			for b.Loop() {
				event.Key.Lamport++
				if err := p.Feed(event); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
