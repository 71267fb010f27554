package events

import (
	"fmt"
	"net/http"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/auth"
	"github.com/millrace-streams/millrace/internal/group"
	"github.com/millrace-streams/millrace/internal/isotime"
	"github.com/millrace-streams/millrace/internal/stream"
)

const (
	groupsPath = streamPath + "/groups"
	groupPath  = groupsPath + "/{group_id}"

	// maxListedRows ends a listing early. Groups, members and partitions each count as a row.
	maxListedRows = 8192
	// listedRowSize covers a row's description and its JSON.
	listedRowSize = 1024
)

func (s *server) groupRoutes() []handlers.Route {
	const inspect = auth.Read | auth.GetStreamConfig
	return []handlers.Route{
		{Method: http.MethodGet, Path: groupsPath, Need: inspect, Target: s.target, Serve: s.listGroups},
		{Method: http.MethodGet, Path: groupPath, Need: inspect, Target: s.target, Serve: s.onGroup(s.getGroup)},
		{Method: http.MethodPost, Path: groupPath + "/commit", Need: auth.Read, Target: s.target, Serve: s.onGroup(s.commitGroup)},
		{Method: http.MethodPost, Path: groupPath + "/leave", Need: auth.Read, Target: s.target, Serve: s.onGroup(s.leaveGroup)},
		{Method: http.MethodPost, Path: groupPath + "/reset", Need: auth.ReconfigureStream, Target: s.target, Serve: s.onGroup(s.resetGroup)},
		{Method: http.MethodPost, Path: groupPath + "/skip", Need: auth.ReconfigureStream, Target: s.target, Serve: s.onGroup(s.skipRecord)},
		{Method: http.MethodDelete, Path: groupPath, Need: auth.ReconfigureStream, Target: s.target, Serve: s.onGroup(s.deleteGroup)},
	}
}

func (s *server) onGroup(serve func(c *handlers.Call, v *stream.View, name string) error) func(*handlers.Call) error {
	return func(c *handlers.Call) error {
		var p handlers.Problems
		name := checkName(&p, "group_id", c.Var("group_id"))
		if p != nil {
			return p.Err()
		}
		v, err := s.Log.Stat(c.Context(), c.Ref)
		if err != nil {
			return err
		}
		return withGroupCode(serve(c, v, name))
	}
}

type groupDescription struct {
	ID         string              `json:"id"`
	EventTypes []string            `json:"event_types"`
	Lag        uint64              `json:"lag"`
	Offsets    []uint64            `json:"offsets"`
	Members    []memberDescription `json:"members"`
}

type memberDescription struct {
	ConsumerID     string `json:"consumer_id"`
	Partitions     []int  `json:"partitions"`
	Lag            uint64 `json:"lag"`
	Unacknowledged bool   `json:"unacknowledged"`
	LeaseExpiresAt string `json:"lease_expires_at"`
}

func describeGroup(g group.Status) groupDescription {
	d := groupDescription{ID: g.Name, EventTypes: g.Types, Lag: g.Lag, Offsets: g.Offsets, Members: []memberDescription{}}
	for _, m := range g.Members {
		d.Members = append(d.Members, memberDescription{m.ID, append([]int{}, m.Partitions...), m.Lag, m.InFlight, isotime.Format(m.LeaseEnds)})
	}
	return d
}

func (s *server) listGroups(c *handlers.Call) error {
	p, err := parseParameters(c)
	if err != nil {
		return err
	}
	after, limit := p.after(), p.limit()
	if err := p.problems.Err(); err != nil {
		return err
	}
	v, err := s.Log.Stat(c.Context(), c.Ref)
	if err != nil {
		return err
	}
	groups, pages, listedRows := []groupDescription{}, pagination{}, 0
	for g, err := range s.Groups.List(c.Context(), v, after) {
		if err != nil {
			return err
		}
		if len(groups) == limit || listedRows >= maxListedRows {
			pages.continueAfter(groups[len(groups)-1].ID)
			break
		}
		rows := 1 + len(g.Members) + len(g.Offsets) + len(g.Types)
		if err := c.Reserve(rows * listedRowSize); err != nil {
			return err
		}
		groups, listedRows = append(groups, describeGroup(g)), listedRows+rows
	}
	pages.Count = len(groups)
	c.SendJSON(http.StatusOK, map[string]any{"groups": groups, "pagination": pages})
	return nil
}

func (s *server) getGroup(c *handlers.Call, v *stream.View, name string) error {
	g, err := s.Groups.Status(c.Context(), v, name)
	if err == nil {
		c.SendJSON(http.StatusOK, describeGroup(g))
	}
	return err
}

func (s *server) commitGroup(c *handlers.Call, v *stream.View, name string) (err error) {
	var request struct {
		ConsumerID string `json:"consumer_id"`
		Cursor     string `json:"cursor"`
	}
	if err := c.DecodeSettings(&request); err != nil {
		return err
	}
	caller, err := callerOf(name, request.ConsumerID)
	if err != nil {
		return err
	}
	if caller.Received, err = s.openReceipt(request.Cursor, v, caller, s.Log.Now()); err != nil {
		return err
	}
	return noContent(c, s.Groups.Commit(c.Context(), v, caller))
}

func (s *server) leaveGroup(c *handlers.Call, v *stream.View, name string) error {
	var request struct {
		ConsumerID string `json:"consumer_id"`
	}
	if err := c.DecodeSettings(&request); err != nil {
		return err
	}
	caller, err := callerOf(name, request.ConsumerID)
	if err != nil {
		return err
	}
	return noContent(c, s.Groups.Leave(c.Context(), v, caller))
}

func callerOf(name, consumerID string) (group.Caller, error) {
	var p handlers.Problems
	checkName(&p, "consumer_id", consumerID)
	return group.Caller{Group: name, Member: consumerID}, p.Err()
}

func (s *server) resetGroup(c *handlers.Call, v *stream.View, name string) error {
	var request reset
	if err := c.DecodeSettings(&request); err != nil {
		return err
	}
	start, err := request.position(c, v)
	if err != nil {
		return err
	}
	if err := s.Groups.Reset(c.Context(), v, name, start); err != nil {
		return err
	}
	return s.getGroup(c, v, name)
}

// reset says where a group goes, by exactly one of its fields.
type reset struct {
	To        *string `json:"to"`
	Sequence  *uint64 `json:"start_sequence"`
	Timestamp *string `json:"start_timestamp"`
}

func (r *reset) position(c *handlers.Call, v *stream.View) (group.Start, error) {
	var p handlers.Problems
	switch {
	case r.To != nil && r.Sequence == nil && r.Timestamp == nil:
		if seq, ok := map[string]uint64{"earliest": v.Start, "latest": v.Next}[*r.To]; ok {
			return group.Start{Seq: seq}, nil
		}
		p.Add("to", "must be earliest or latest", "Use start_sequence or start_timestamp for another place.")
	case r.To == nil && r.Sequence != nil && r.Timestamp == nil:
		if *r.Sequence <= v.Next {
			return group.Start{Seq: *r.Sequence}, nil
		}
		p.Add("start_sequence", fmt.Sprintf("is past the stream's next sequence number, %d", v.Next), `Send {"to": "latest"} to skip all that is there.`)
	case r.To == nil && r.Sequence == nil && r.Timestamp != nil:
		t, _, err := isotime.Parse(*r.Timestamp)
		if err == nil {
			return startAtTime(c.Context(), v, ceilMillis(t))
		}
		p.Add("start_timestamp", err.Error(), "Send a time such as 2026-03-14T10:23:45Z.")
	default:
		p.Add("body", "must have exactly one of to, start_sequence and start_timestamp", `Send {"to": "earliest"} to read everything again.`)
	}
	return group.Start{}, p.Err()
}

func (s *server) skipRecord(c *handlers.Call, v *stream.View, name string) error {
	var request struct {
		Sequence *uint64 `json:"sequence"`
	}
	if err := c.DecodeSettings(&request); err != nil {
		return err
	}
	const suggestion = `Send the number of the record that stops the group, as in {"sequence": 7}.`
	var p handlers.Problems
	switch {
	case request.Sequence == nil:
		p.Add("sequence", "is required", suggestion)
	case *request.Sequence >= v.Next:
		p.Add("sequence", fmt.Sprintf("names no record: the stream's next sequence number is %d", v.Next), suggestion)
	default:
		return noContent(c, s.Groups.Skip(c.Context(), v, name, *request.Sequence))
	}
	return p.Err()
}

func (s *server) deleteGroup(c *handlers.Call, v *stream.View, name string) error {
	return noContent(c, s.Groups.Delete(c.Context(), v, name))
}

func noContent(c *handlers.Call, err error) error {
	if err == nil {
		c.SendStatus(http.StatusNoContent)
	}
	return err
}
