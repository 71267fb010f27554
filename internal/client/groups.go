package client

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
)

func groupsPath(stream string) string       { return streamPath(stream) + "/groups" }
func groupPath(stream, group string) string { return groupsPath(stream) + "/" + url.PathEscape(group) }

// Group is a consumer group.
type Group struct {
	ID         string   `json:"id"`
	EventTypes []string `json:"event_types"`
	Lag        uint64   `json:"lag"`
	Offsets    []uint64 `json:"offsets"`
	Members    []Member `json:"members"`
}

// Member is one consumer of a group.
type Member struct {
	ID             string `json:"consumer_id"`
	Partitions     []int  `json:"partitions"`
	Lag            uint64 `json:"lag"`
	Unacknowledged bool   `json:"unacknowledged"`
	LeaseExpiresAt string `json:"lease_expires_at"`
}

// Groups calls each with every page of a stream's groups.
func (c *Client) Groups(ctx context.Context, stream string, each func([]Group) error) error {
	return list(ctx, c, groupsPath(stream), "groups", url.Values{}, each)
}

// Group describes one.
func (c *Client) Group(ctx context.Context, stream, group string) (Group, error) {
	return call[Group](ctx, c, request{method: http.MethodGet, path: groupPath(stream, group)}, nil)
}

// ResetGroup moves one to the place that the settings name.
func (c *Client) ResetGroup(ctx context.Context, stream, group string, to Settings) (Group, error) {
	return call[Group](ctx, c, request{method: http.MethodPost, path: groupPath(stream, group) + "/reset", once: true}, to)
}

// SkipRecord makes a group pass over one record.
func (c *Client) SkipRecord(ctx context.Context, stream, group string, sequence uint64) error {
	_, err := c.do(ctx, request{method: http.MethodPost, path: groupPath(stream, group) + "/skip", body: fmt.Appendf(nil, `{"sequence":%d}`, sequence)})
	return err
}

// DeleteGroup forgets one.
func (c *Client) DeleteGroup(ctx context.Context, stream, group string) error {
	return c.remove(ctx, groupPath(stream, group))
}
