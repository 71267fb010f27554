package aql

import (
	"strconv"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"
)

// aggregating is what the parser knows of the AGGREGATE that it is in.
type aggregating struct {
	inputScope *binding // what its operators may refer to
	operators  []aggregator
	seen       map[string]int // the slot for each operator's text, so that a repeat is computed once
}

func (p *parser) expression() expr {
	if !p.enter() {
		return nil
	}
	defer p.leave()
	return p.binary(0)
}

// binary reads operators of at least that precedence. All associate to the left, so a run of them
// is a flat list however long it is.
func (p *parser) binary(precedence int) expr {
	c := &chain{first: p.negation()}
	for {
		op, token := p.peekOperator()
		if token == "" || operators[op].precedence < precedence {
			break
		}
		p.take(token)
		c.links = append(c.links, link{op, p.binary(operators[op].precedence + 1)})
	}
	if c.links == nil {
		return c.first
	}
	return c
}

func (p *parser) peekOperator() (operator, string) {
	if p.sees("=>") {
		return 0, ""
	}
	for op := range operators {
		for _, token := range operators[op].spellings {
			if strings.HasPrefix(p.rest(), token) {
				return operator(op), token
			}
		}
	}
	return 0, ""
}

func (p *parser) negation() expr {
	count := 0
	for p.accept("!", "¬") {
		count++
	}
	if count == 0 {
		return p.atom()
	}
	return &negation{operand: p.atom(), odd: count%2 == 1}
}

func (p *parser) atom() expr {
	p.countTerm()
	at := p.skip()
	if v, ok := p.number(); ok {
		return &literal{v}
	}
	if text, ok := p.quoted(); ok {
		return &literal{stringValue(text)}
	}
	if name := p.identifier(); name != "" {
		if first, _ := utf8.DecodeRuneInString(name); isUpper(first) && p.accept("(") {
			return p.call(name)
		}
		return p.indexes(p.variable(name, at))
	}
	switch {
	case p.accept("("):
		inner := p.expression()
		p.require(")", `an operator or ")"`)
		return p.indexes(inner)
	case p.accept("`"):
		return p.interpolation(at)
	case p.accept("["):
		return &array{p.arrayItems()}
	case p.accept("{"):
		return p.object()
	case p.accept("NULL"):
		return &literal{value{kind: nullKind}}
	case p.accept("TRUE"):
		return &literal{boolValue(true)}
	case p.accept("FALSE"):
		return &literal{boolValue(false)}
	case p.accept("CASE"):
		return p.cases()
	case p.accept("FROM"):
		return p.subQuery(at)
	}
	for fold, name := range foldNames {
		if p.accept(name + "(") {
			return p.aggregator(foldKind(fold), at)
		}
	}
	for field, name := range metadataNames {
		if p.accept(name + "(") {
			return p.metadata(metadataField(field))
		}
	}
	p.expected("an expression")
	return nil
}

func (p *parser) variable(name string, at int) expr {
	name = norm.NFC.String(name)
	if p.aggregating != nil && name == "_" {
		p.failAt(at, "in AGGREGATE, _ is only available inside %s", anyFold)
	}
	if b := p.scope.find(name); b != nil {
		return variable(b.slot)
	}
	if p.aggregating != nil && p.aggregating.inputScope.find(name) != nil {
		return &failing{problemf("variable `%s` is not bound outside %s", shorten(name), anyFold)}
	}
	return &failing{problemf("variable `%s` is not bound", shorten(name))}
}

func (p *parser) indexes(head expr) expr {
	e := &indexing{head: head}
	for {
		switch {
		case p.accept("."):
			name := p.identifier()
			if name == "" {
				p.expected("a property name that starts with a lower-case letter; write others as ['Name']")
			}
			e.path = append(e.path, namedStep(name))
		case p.accept("["):
			e.path = append(e.path, p.bracketed())
		case e.path == nil:
			return head
		default:
			return e
		}
		p.countTerm()
	}
}

// bracketed reads the rest of an index or an object's key.
func (p *parser) bracketed() step {
	index := p.expression()
	p.require("]", `an operator or "]"`)
	if l, ok := index.(*literal); ok {
		if s, err := stepFor(l.value); err == nil {
			return s.prepared()
		}
	}
	return step{computed: index}
}

func (p *parser) items() []item {
	var items []item
	for more := true; more; more = p.accept(",") {
		at, terms := p.skip(), p.terms
		spread := p.accept("...")
		if spread {
			p.use(featureSpread, at)
		}
		e := p.expression()
		items = append(items, item{expr: e, spread: spread, cost: p.terms - terms})
	}
	return items
}

func (p *parser) arrayItems() []item {
	if p.accept("]") {
		return nil
	}
	defer p.require("]", `an operator, "," or "]"`)
	return p.items()
}

func (p *parser) object() expr {
	o := &object{}
	names := map[string]bool{}
	for p.err == nil && !p.accept("}") {
		var key step
		if name := p.identifier(); name != "" {
			key = namedStep(name)
		} else {
			p.require("[", `a property name, "[" or "}"`)
			key = p.bracketed()
		}
		p.require(":", `":"`)
		o.members = append(o.members, member{key, p.expression()})
		o.mayRepeat = o.mayRepeat || key.computed != nil || names[key.name]
		names[key.name] = true
		p.accept(",")
	}
	return o
}

func (p *parser) cases() expr {
	c := &cases{}
	for more := true; more; more = p.accept("CASE") {
		condition := p.expression()
		p.require("=>", `an operator or "=>"`)
		c.branches = append(c.branches, branch{condition, p.expression()})
	}
	p.require("ENDCASE", "an operator, CASE or ENDCASE")
	return c
}

// call reads a function's arguments. As in Actyx, a wrong call fails only when it is evaluated.
func (p *parser) call(name string) expr {
	var args []expr
	if !p.accept(")") {
		for more := true; more; more = p.accept(",") {
			args = append(args, p.expression())
		}
		p.require(")", `an operator, "," or ")"`)
	}
	if name != "IsDefined" {
		return &failing{problemf("undefined function '%s'", shorten(name))}
	}
	if len(args) != 1 {
		return &failing{problemf("wrong number of arguments: IsDefined takes 1, not %d", len(args))}
	}
	return &isDefined{args[0]}
}

// interpolation reads the rest of a string whose backtick is at start.
func (p *parser) interpolation(start int) expr {
	p.use(featureInterpolation, start)
	t := &template{}
	for p.err == nil && !p.take("`") {
		if text := p.while(func(c rune) bool { return c != '`' && c != '{' }); text != "" {
			t.parts = append(t.parts, &literal{stringValue(text)})
		} else if p.take("{") {
			t.parts = append(t.parts, p.placeholder())
		} else {
			p.failAt(start, "expected a closing ` for the string that starts here")
		}
	}
	return t
}

func (p *parser) placeholder() expr {
	at := p.pos
	if groups := p.match(codePointPattern); groups != nil {
		p.countTerm()
		code, err := strconv.ParseInt(groups[1], 16, 32)
		if err != nil || !utf8.ValidRune(rune(code)) {
			p.failAt(at, "expected a Unicode scalar value, found U+%s", groups[1])
		}
		return &literal{stringValue(string(rune(code)))}
	}
	defer p.require("}", `an operator or "}"`)
	return p.expression()
}

func (p *parser) subQuery(at int) expr {
	p.use(featureSubQuery, at)
	p.subQueries++
	if p.subQueryDepth++; p.subQueryDepth > maxSubQueryDepth {
		p.failAt(at, "sub-queries are nested more than %d levels deep", maxSubQueryDepth)
	}
	q, _ := p.query()
	p.subQueryDepth--
	return &subQuery{q}
}

func (p *parser) aggregator(fold foldKind, at int) expr {
	a, scope := p.aggregating, p.scope
	if a == nil {
		p.failAt(at, "%s is only valid in AGGREGATE, and not inside another aggregator", foldNames[fold])
		return nil
	}
	p.aggregating, p.scope = nil, a.inputScope
	operand := p.expression()
	p.require(")", `an operator or ")"`)
	p.aggregating, p.scope = a, scope

	text := p.text[at:p.pos]
	if _, ok := a.seen[text]; !ok {
		a.seen[text] = p.newSlot()
		a.operators = append(a.operators, aggregator{fold: fold, operand: operand, slot: a.seen[text]})
	}
	return aggregated(a.seen[text])
}

// metadata reads the rest of KEY(…), TIME(…), TAGS(…) or APP(…).
func (p *parser) metadata(field metadataField) expr {
	defer p.require(")", `")"`)
	at := p.skip()
	switch name := p.identifier(); {
	case name != "":
		return &metadata{field: field, of: p.variable(name, at)}
	case field == timeField:
		return &literal{timeValue(p.time())}
	case field == keyField:
		json := append(appendKey([]byte("[["), p.key()), "]]"...)
		return &literal{value{kind: arrayKind, json: json}}
	}
	p.expected("a variable")
	return nil
}
