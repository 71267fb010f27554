package s2

import (
	"cmp"
	"slices"
	"strings"

	"github.com/millrace-streams/millrace/internal/auth"
	"github.com/millrace-streams/millrace/internal/stream"
)

// operations are S2's names for rights. Those of what is not offered grant nothing.
var operations = map[string]auth.Op{
	"list-basins":         auth.ListNamespaces,
	"create-basin":        auth.CreateNamespace,
	"delete-basin":        auth.DeleteNamespace,
	"reconfigure-basin":   auth.ReconfigureNamespace,
	"get-basin-config":    auth.GetNamespaceConfig,
	"issue-access-token":  auth.IssueKey,
	"revoke-access-token": auth.RevokeKey,
	"list-access-tokens":  auth.ListKeys,
	"list-streams":        auth.ListStreams,
	"create-stream":       auth.CreateStream | auth.CreateToAppend,
	"delete-stream":       auth.DeleteStream,
	"get-stream-config":   auth.GetStreamConfig,
	"reconfigure-stream":  auth.ReconfigureStream,
	"check-tail":          auth.CheckTail,
	"append":              auth.Append,
	"read":                auth.Read,
	"trim":                auth.Trim,
	"fence":               auth.Fence,

	"account-metrics": 0, "basin-metrics": 0, "stream-metrics": 0,
	"list-locations": 0, "get-default-location": 0, "set-default-location": 0,
}

// scope is S2's form of an auth.Scope.
type scope struct {
	Basins  *resourceSet `json:"basins"`
	Streams *resourceSet `json:"streams"`
	Tokens  *resourceSet `json:"access_tokens"`
	Groups  opGroups     `json:"op_groups"`
	Ops     []string     `json:"ops"`
}

type opGroups struct {
	Account readWrite `json:"account"`
	Basin   readWrite `json:"basin"`
	Stream  readWrite `json:"stream"`
}

type readWrite struct {
	Read  bool `json:"read"`
	Write bool `json:"write"`
}

func (g opGroups) ops() auth.Op {
	return g.Account.of(auth.ListNamespaces|auth.ListKeys, auth.CreateNamespace|auth.DeleteNamespace|auth.ReconfigureNamespace|auth.IssueKey|auth.RevokeKey) |
		g.Basin.of(auth.GetNamespaceConfig|auth.ListStreams, auth.CreateStream|auth.CreateToAppend|auth.DeleteStream|auth.ReconfigureStream) |
		g.Stream.of(auth.Read|auth.CheckTail|auth.GetStreamConfig, auth.Append|auth.Trim|auth.Fence)
}

func (p readWrite) of(read, write auth.Op) (ops auth.Op) {
	if p.Read {
		ops |= read
	}
	if p.Write {
		ops |= write
	}
	return ops
}

type resourceSet struct {
	Exact  *string `json:"exact,omitempty"`
	Prefix *string `json:"prefix,omitempty"`
}

// names takes nil, like an empty exact name, for none.
func (r *resourceSet) names(member string, maxSize int) (auth.Names, error) {
	switch {
	case r == nil:
		return nil, nil
	case (r.Exact == nil) == (r.Prefix == nil):
		return nil, badJSON.errorf("scope.%s must have either exact or prefix", member)
	case len(*cmp.Or(r.Exact, r.Prefix)) > maxSize:
		return nil, badJSON.errorf("scope.%s must be at most %d bytes long", member, maxSize)
	case r.Prefix != nil:
		return auth.Names{{Text: *r.Prefix, Prefix: true}}, nil
	case *r.Exact == "":
		return nil, nil
	}
	return auth.Names{{Text: *r.Exact}}, nil
}

// rights also puts the operations in order, without repeats, which bounds what is stored.
func (s *scope) rights() (granted auth.Scope, err error) {
	granted.Ops = s.Groups.ops()
	slices.Sort(s.Ops)
	s.Ops = append([]string{}, slices.Compact(s.Ops)...)
	for _, name := range s.Ops {
		op, ok := operations[name]
		if granted.Ops |= op; !ok {
			return granted, badJSON.errorf("%.40q is not an operation", name)
		}
	}
	if granted.Ops == 0 && len(s.Ops) == 0 {
		return granted, invalid.errorf("the scope must allow at least one operation, in ops or op_groups")
	}
	var basinErr, streamErr, tokenErr error
	granted.Namespaces, basinErr = s.Basins.names("basins", auth.MaxNamespaceSize)
	granted.Streams, streamErr = s.Streams.names("streams", stream.MaxNameSize)
	granted.Keys, tokenErr = s.Tokens.names("access_tokens", auth.MaxIDSize)
	if n := granted.Namespaces; len(n) == 1 && !n[0].Prefix {
		basinErr = badJSON.instead(auth.CheckNamespace(n[0].Text))
	}
	return granted, cmp.Or(basinErr, streamErr, tokenErr)
}

// describeScope is for a key that was not issued in S2's words.
func describeScope(granted auth.Scope) scope {
	s := scope{Basins: enclosing(granted.Namespaces), Streams: enclosing(granted.Streams), Tokens: enclosing(granted.Keys), Ops: []string{}}
	s.name(granted.Ops)
	return s
}

// name adds to Ops those of the operations that the scope does not show yet.
func (s *scope) name(granted auth.Op) {
	granted &^= s.Groups.ops()
	for name, op := range operations {
		if op != 0 && granted&op == op && !slices.Contains(s.Ops, name) {
			s.Ops = append(s.Ops, name)
		}
	}
	slices.Sort(s.Ops)
}

// enclosing is the narrowest set that has all the names. S2 has no form for several patterns,
// and whoever audits keys is better served by too much than by too little.
func enclosing(names auth.Names) *resourceSet {
	if len(names) == 0 {
		return nil
	}
	shared := names[0].Text
	if len(names) == 1 && !names[0].Prefix {
		return &resourceSet{Exact: &shared}
	}
	for _, p := range names {
		for !strings.HasPrefix(p.Text, shared) {
			shared = shared[:len(shared)-1]
		}
	}
	return &resourceSet{Prefix: new(strings.ToValidUTF8(shared, ""))}
}
