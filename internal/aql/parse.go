package aql

import (
	"math"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"
)

// Parse reads a query and checks its features against the endpoint. An error is a *SyntaxError.
func Parse(text string, options Options) (*Query, error) {
	p := &parser{lexer: lexer{text: text}, options: options, used: map[feature]int{}, enabled: map[feature]bool{}}
	if len(text) > MaxLength {
		p.failAt(MaxLength, "the query is longer than %d bytes", MaxLength)
	} else if !utf8.ValidString(text) {
		p.failAt(firstInvalid(text), "expected UTF-8")
	}
	q := &Query{}
	p.preamble(q)
	p.require("FROM", "FROM")
	var ended bool
	q.plan, ended = p.query()
	if p.skip() < len(text) {
		if ended {
			p.expected("nothing after END")
		}
		p.expected("an operator, FILTER, SELECT, AGGREGATE, LET, LIMIT or END")
	}
	p.checkFeatures()
	if p.err != nil {
		return nil, p.err
	}
	q.slots = p.slots
	return q, nil
}

func firstInvalid(text string) int {
	for i, c := range text {
		if c == utf8.RuneError && !strings.HasPrefix(text[i:], string(utf8.RuneError)) {
			return i
		}
	}
	return len(text)
}

type parser struct {
	lexer
	options Options
	used    map[feature]int // where each is first used
	enabled map[feature]bool

	scope       *binding
	aggregating *aggregating // within AGGREGATE, but outside its operators

	slots, terms, stages, subQueries int
	nesting, subQueryDepth           int
}

// binding is a variable and those before it. Names become slots here, and cost nothing later.
type binding struct {
	name   string
	slot   int
	before *binding
}

func (b *binding) find(name string) *binding {
	for b != nil && b.name != name {
		b = b.before
	}
	return b
}

func (p *parser) newSlot() int {
	p.slots++
	return p.slots - 1
}

func (p *parser) bind(name string) int {
	p.scope = &binding{name: norm.NFC.String(name), slot: p.newSlot(), before: p.scope}
	return p.scope.slot
}

func (p *parser) countTerm() {
	if p.terms++; p.terms > maxTerms {
		p.failAt(p.skip(), "the query has more than %d terms", maxTerms)
	}
}

// enter goes one level deeper, unless there has been an error. The caller then defers leave.
func (p *parser) enter() bool {
	if p.nesting > maxNesting {
		p.failAt(p.skip(), "the query is nested more than %d levels deep", maxNesting)
	}
	if p.err != nil {
		return false
	}
	p.nesting++
	return true
}

func (p *parser) leave() { p.nesting-- }

// query reads what follows FROM, and reports whether it closed with END.
func (p *parser) query() (q *plan, ended bool) {
	outer, aggregating := p.scope, p.aggregating
	defer func() { p.scope, p.aggregating = outer, aggregating }()

	q = &plan{}
	if at := p.skip(); p.accept("[") {
		p.use(featureFromArray, at)
		q.items = p.arrayItems()
	} else {
		p.aggregating = nil
		q.where = p.tagExpression().index()
		q.order = p.order()
	}
	p.aggregating = nil
	q.input = p.bind("_")
	for p.stage(q, outer) {
	}
	q.output = p.scope.find("_").slot
	q.findShortcut()
	return q, !p.sees("ENDCASE") && p.accept("END")
}

func (p *parser) order() Order {
	switch {
	case !p.accept("ORDER"):
	case p.accept("ASC"):
		return Ascending
	case p.accept("DESC"):
		return Descending
	case p.accept("STREAM"):
		return StreamAscending
	default:
		p.expected("ASC, DESC or STREAM")
	}
	return 0
}

// stage adds the next stage to q, if there is one. Outer is the scope around q.
func (p *parser) stage(q *plan, outer *binding) bool {
	at, terms, subQueries := p.skip(), p.terms, p.subQueries
	s := stage{input: p.scope.find("_").slot}
	switch {
	case p.accept("FILTER"):
		s.kind, s.expr = filterStage, p.expression()
	case p.accept("SELECT"):
		s.kind, s.items = selectStage, p.items()
		s.output = p.bind("_")
		if len(s.items) > 1 {
			p.use(featureMultiEmission, at)
		}
	case p.accept("LET"):
		name := p.identifier()
		if name == "" {
			p.expected("a variable name that starts with a lower-case letter")
		}
		p.require(":=", `":="`)
		s.kind, s.expr = letStage, p.expression()
		s.output = p.bind(name)
	case p.accept("LIMIT"):
		p.use(featureLimit, at)
		if p.sees("0") {
			p.expected("a positive number")
		}
		s.kind, s.limit = limitStage, p.natural("a positive number")
	case p.accept("AGGREGATE"):
		p.use(featureAggregate, at)
		a := &aggregating{inputScope: p.scope, seen: map[string]int{}}
		p.scope, p.aggregating = outer, a
		s.kind, s.expr = aggregateStage, p.expression()
		p.aggregating = nil
		s.operators, s.output = a.operators, p.bind("_")
	default:
		return false
	}
	if p.stages++; p.stages > maxStages {
		p.failAt(at, "the query has more than %d stages", maxStages)
	}
	s.cost, s.hasSubQuery = 1+p.terms-terms, p.subQueries > subQueries
	q.stages = append(q.stages, s)
	return true
}

func (p *parser) tagExpression() *Where {
	if !p.enter() {
		return &Where{}
	}
	defer p.leave()
	var alternatives []*Where
	for more := true; more; more = p.accept("|", "∨") {
		factors := []*Where{p.tagAtom()}
		for p.accept("&", "∧") {
			factors = append(factors, p.tagAtom())
		}
		alternatives = append(alternatives, combine(And, factors))
	}
	return combine(Or, alternatives)
}

func (p *parser) tagAtom() *Where {
	p.countTerm()
	at := p.skip()
	if tag, ok := p.quoted(); ok {
		if tag == "" {
			p.failAt(at, "expected a tag that is not empty")
		}
		return tagged(tag)
	}
	w := &Where{}
	switch {
	case p.accept("`"):
		return &Where{Op: Tag, template: p.interpolation(at), open: true}
	case p.accept("("):
		w = p.tagExpression()
		p.require(")", `"&", "|" or ")"`)
	case p.accept("allEvents"):
		w.Op = AllEvents
	case p.accept("isLocal"):
		w.Op = IsLocal
	case p.accept("appId("):
		w.Op, w.Text = AppID, p.appID()
	case p.accept("TIME"):
		lower, after := p.comparison()
		return timeBound(p.timeOrAgo(p.options.Now.UnixMicro()), lower, after)
	case p.accept("KEY"):
		lower, after := p.comparison()
		return keyBound(p.key(), lower, after)
	case p.accept("from("):
		return p.shortBound(true)
	case p.accept("to("):
		return p.shortBound(false)
	default:
		p.expected(`a quoted tag, allEvents, isLocal, appId(…), TIME, KEY or "("`)
	}
	return w
}

func (p *parser) appID() string {
	id := p.match(appIDPattern)
	if id == nil || !p.take(")") {
		p.expected(`an app id of lower-case letters, digits, dashes and dots, and then ")"`)
		return ""
	}
	if id[0] == "me" {
		return p.options.AppID
	}
	return id[0]
}

// comparison reports whether the next one gives a lower bound, and whether the bound lies just
// after its operand.
func (p *parser) comparison() (lower, after bool) {
	switch {
	case p.accept(">=", "≥"):
		return true, false
	case p.accept(">"):
		return true, true
	case p.accept("<=", "≤"):
		return false, true
	case !p.accept("<"):
		p.expected(`"<", "<=", ">" or ">="`)
	}
	return false, false
}

// shortBound reads the rest of from(…) or to(…), the older spellings of >= and <.
func (p *parser) shortBound(lower bool) *Where {
	defer p.require(")", `")"`)
	if p.skip(); datePattern.MatchString(p.rest()) {
		return timeBound(p.time(), lower, false)
	}
	return keyBound(p.key(), lower, false)
}

func timeBound(micros int64, lower, after bool) *Where {
	if after {
		micros++
	}
	if lower {
		return &Where{Op: TimeFrom, Time: micros}
	}
	return &Where{Op: TimeBefore, Time: micros}
}

func keyBound(key Key, lower, after bool) *Where {
	if after {
		key.Offset = math.MaxUint64
	}
	if lower {
		return &Where{Op: KeyFrom, Key: key}
	}
	return &Where{Op: KeyBefore, Key: key}
}
