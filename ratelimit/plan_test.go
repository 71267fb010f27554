package ratelimit

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestPlansHaveThePublishedRates(t *testing.T) {
	for plan, want := range map[Plan][]int{
		"free":       {60, 6000, 120, 12000},
		"pro":        {1000, 100000, 2000, 200000},
		"enterprise": {5000, 1000000, 10000, 2000000},
	} {
		limits, _ := plan.Limits()
		publish, consume := limits.On(Publish), limits.On(Consume)
		require.Equal(t, want, []int{publish.Requests, publish.Events, consume.Requests, consume.Events}, plan)
	}
}
