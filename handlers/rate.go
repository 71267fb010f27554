package handlers

import (
	"strconv"

	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/isotime"
	"github.com/millrace-streams/millrace/ratelimit"
)

// The limits that a route's requests can count against.
const (
	MeterPublish = ratelimit.Publish
	MeterConsume = ratelimit.Consume
)

// MeterStream counts the request against its key's limit on a stream, or refuses it.
// It is for routes without a Target. The events that follow count against the same stream.
func (c *Call) MeterStream(meter ratelimit.Meter, streamName string) error {
	if c.openTab(meter, streamName); c.tab.Request(c.Context()) {
		return nil
	}
	if c.tab.Status().Remaining == 0 {
		return c.pastLimit(c.tab.Limit().Requests, "requests")
	}
	return c.pastLimit(c.tab.Limit().Events, "events")
}

func (c *Call) openTab(meter ratelimit.Meter, streamName string) {
	limit := c.Gate.Limit(c.Key, meter, c.Namespace, streamName)
	c.tab = ratelimit.NewTab(c.Counters, limit, c.Key.ID, meter, c.Namespace, streamName)
}

// SpendEvents counts events that are about to be published, or refuses them all.
func (c *Call) SpendEvents(n int) error {
	if c.tab.Spend(c.Context(), n) {
		return nil
	}
	limit := c.tab.Limit().Events
	if n > limit { // clients would retry a 429 for ever, and the command line reads these words
		return fault.New(fault.TooLarge, "%d events are more than the %d that a whole window allows; send fewer at once", n, limit)
	}
	return c.pastLimit(limit, "events")
}

func (c *Call) pastLimit(limit int, of string) error {
	return fault.New(fault.RateLimited, "this would pass the key's limit of %d %s on this stream; retry after %d seconds", limit, of, c.tab.RetryAfter())
}

// EventsLeft is the most events that a read should return. It is at least 1 until CountEvents is called.
func (c *Call) EventsLeft() int { return c.tab.EventsLeft() }

// CountEvents counts events that were read.
func (c *Call) CountEvents(n int) {
	if c.tab.Count(c.Context(), n); n > 0 {
		c.sendsRecords = true
		c.Telemetry.CountReadRecords(n)
	}
}

// Rate is what the X-RateLimit headers say.
func (c *Call) Rate() ratelimit.Status { return c.tab.Status() }

func (c *Call) setRateHeaders() {
	if !c.showsRate && !c.tab.Limited() {
		return
	}
	h, status := c.W.Header(), c.Rate()
	// Spelt as in the contract, for clients that compare names exactly.
	h["X-RateLimit-Limit"] = []string{strconv.Itoa(status.Limit)}
	h["X-RateLimit-Remaining"] = []string{strconv.Itoa(status.Remaining)}
	h["X-RateLimit-Reset"] = []string{isotime.Format(status.Reset)}
}
