package aql

import (
	"slices"

	"golang.org/x/text/unicode/norm"
)

// Op is the kind of a node in a tag expression.
type Op uint8

// Every comparison becomes an inclusive From or an exclusive Before.
const (
	AllEvents  Op = iota
	IsLocal       // every event is local: all frontends are one node
	Tag           // the event has the tag Text
	AppID         // its app id is Text
	TimeFrom      // its time >= Time
	TimeBefore    // its time < Time
	KeyFrom       // its key >= Key
	KeyBefore     // its key < Key
	And           // all of Args
	Or            // any of Args
)

// Where is a tag expression. A run of & or | is one node, so the tree is only as deep as the
// query's parentheses, which are limited.
type Where struct {
	Op   Op
	Args []*Where
	Text string
	Time int64
	Key  Key

	template expr // of a Tag that awaits interpolation
	open     bool // there is such a Tag at or below this node

	// A wide Or has its tags in a set, and its other arguments apart.
	indexed bool
	tags    map[string]bool
	others  []*Where
}

// wideOr is the number of arguments from which a set is faster than comparing each.
const wideOr = 8

// Match reports whether the expression selects an event.
func (w *Where) Match(e *Event) bool {
	switch w.Op {
	case Tag:
		return slices.ContainsFunc(e.Tags, func(tag []byte) bool { return string(tag) == w.Text })
	case AppID:
		return string(e.AppID) == w.Text
	case TimeFrom:
		return e.Time >= w.Time
	case TimeBefore:
		return e.Time < w.Time
	case KeyFrom:
		return e.Key.Compare(w.Key) >= 0
	case KeyBefore:
		return e.Key.Compare(w.Key) < 0
	case And:
		return !slices.ContainsFunc(w.Args, func(arg *Where) bool { return !arg.Match(e) })
	case Or:
		args := w.Args
		if w.tags != nil {
			if slices.ContainsFunc(e.Tags, func(tag []byte) bool { return w.tags[string(tag)] }) {
				return true
			}
			args = w.others
		}
		return slices.ContainsFunc(args, func(arg *Where) bool { return arg.Match(e) })
	default:
		return true
	}
}

// tagged selects a tag as written and in NFC: Actyx normalises tags, but the other APIs do not.
func tagged(tag string) *Where {
	w := &Where{Op: Tag, Text: tag}
	if normal := norm.NFC.String(tag); normal != tag {
		return combine(Or, []*Where{w, {Op: Tag, Text: normal}})
	}
	return w
}

func combine(op Op, args []*Where) *Where {
	if len(args) == 1 {
		return args[0]
	}
	w := &Where{Op: op}
	for _, arg := range args {
		w.open = w.open || arg.open
		if arg.Op == op {
			w.Args = append(w.Args, arg.Args...)
		} else {
			w.Args = append(w.Args, arg)
		}
	}
	return w
}

// index builds the sets. It runs on a finished tree, so that parentheses do not multiply the work.
func (w *Where) index() *Where {
	if w.open {
		for _, arg := range w.Args {
			arg.index()
		}
		return w
	}
	if w.indexed {
		return w
	}
	w.indexed = true
	if w.Op == Or && len(w.Args) >= wideOr {
		w.tags = make(map[string]bool, len(w.Args))
	}
	for _, arg := range w.Args {
		if arg.index(); w.tags != nil && arg.Op == Tag {
			w.tags[arg.Text] = true
		} else if w.tags != nil {
			w.others = append(w.others, arg)
		}
	}
	return w
}

// resolve returns the expression with its interpolations done. It shares the nodes that have none.
func (w *Where) resolve(r *run) (*Where, error) {
	if !w.open {
		return w, nil
	}
	if w.template != nil {
		v, err := w.template.eval(r)
		if err != nil {
			return nil, err
		}
		tag := unquote(v.json)
		if len(tag) == 0 {
			return nil, problem("a tag cannot be empty")
		}
		return tagged(string(tag)).index(), nil
	}
	args := make([]*Where, len(w.Args))
	for i, arg := range w.Args {
		var err error
		if args[i], err = arg.resolve(r); err != nil {
			return nil, err
		}
	}
	return combine(w.Op, args).index(), nil
}
