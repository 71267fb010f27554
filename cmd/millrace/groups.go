package main

import (
	"context"
	"strconv"

	"github.com/millrace-streams/millrace/internal/client"
	"github.com/millrace-streams/millrace/internal/isotime"
)

type groupsCommand struct {
	clientFlags
	List   groupsList   `cmd:"" help:"List a stream's consumer groups."`
	Show   groupsShow   `cmd:"" help:"Show a group's offsets and members."`
	Reset  groupsReset  `cmd:"" help:"Move a group to another place, and remove its members."`
	Skip   groupsSkip   `cmd:"" help:"Make a group pass over one record."`
	Delete groupsDelete `cmd:"" help:"Forget a group and its place."`
}

type groupsList struct{ streamArg }

func (c *groupsList) Run(ctx context.Context, parent *groupsCommand) error {
	return parent.run(func(s *session) error {
		row := func(g client.Group) []string {
			return []string{g.ID, number(g.Lag), strconv.Itoa(len(g.Members)), joinedOr(g.EventTypes, "all")}
		}
		return printList(s, "group", []string{"GROUP", "LAG", "MEMBERS", "EVENT TYPES"}, row,
			func(each func([]client.Group) error) error { return s.Groups(ctx, c.Stream, each) })
	})
}

func (s *session) printGroup(g client.Group, err error) error {
	if err != nil {
		return err
	}
	err = s.printOne(g,
		[]string{"group", g.ID},
		[]string{"event types", joinedOr(g.EventTypes, "all")},
		[]string{"lag", number(g.Lag)},
		[]string{"offsets", joinedOr(g.Offsets, "-")},
		[]string{"members", strconv.Itoa(len(g.Members))},
	)
	if err != nil || s.json || len(g.Members) == 0 {
		return err
	}
	rows := [][]string{{}, {"MEMBER", "PARTITIONS", "LAG", "BATCH IN FLIGHT", "LEASE ENDS"}}
	for _, m := range g.Members {
		rows = append(rows, []string{m.ID, joinedOr(m.Partitions, "-"), number(m.Lag), yesNo(m.Unacknowledged), m.LeaseExpiresAt})
	}
	return s.out.Table(rows...)
}

type groupArgs struct {
	streamArg
	Group string `arg:"" help:"The group's name."`
}

type groupsShow struct{ groupArgs }

func (c *groupsShow) Run(ctx context.Context, parent *groupsCommand) error {
	return parent.run(func(s *session) error { return s.printGroup(s.Group(ctx, c.Stream, c.Group)) })
}

type groupsReset struct {
	groupArgs
	To string `env:"-" required:"" placeholder:"PLACE" help:"earliest, latest, a sequence number, or a time such as 2026-03-14T10:00:00Z."`
}

func (c *groupsReset) Run(ctx context.Context, parent *groupsCommand) error {
	to := client.Settings{"start_timestamp": c.To}
	if sequence, err := strconv.ParseUint(c.To, 10, 64); err == nil {
		to = client.Settings{"start_sequence": sequence}
	} else if c.To == "earliest" || c.To == "latest" {
		to = client.Settings{"to": c.To}
	} else if _, _, err := isotime.Parse(c.To); err != nil {
		return usage("--to must be earliest, latest, a sequence number, or a time such as 2026-03-14T10:00:00Z")
	}
	return parent.run(func(s *session) error { return s.printGroup(s.ResetGroup(ctx, c.Stream, c.Group, to)) })
}

type groupsSkip struct {
	groupArgs
	Sequence uint64 `arg:"" help:"The record's sequence number."`
}

func (c *groupsSkip) Run(ctx context.Context, parent *groupsCommand) error {
	return parent.run(func(s *session) error {
		if err := s.SkipRecord(ctx, c.Stream, c.Group, c.Sequence); err != nil {
			return err
		}
		return s.printDone("skipped", "record", strconv.FormatUint(c.Sequence, 10))
	})
}

type groupsDelete struct {
	groupArgs
	confirmation
}

func (c *groupsDelete) Run(ctx context.Context, parent *groupsCommand) error {
	return parent.run(func(s *session) error {
		if err := c.ask(ctx, "Forget how far group %q has read stream %q?", c.Group, c.Stream); err != nil {
			return err
		}
		if err := s.DeleteGroup(ctx, c.Stream, c.Group); err != nil {
			return err
		}
		return s.printDone("deleted", "group", c.Group)
	})
}
