package ecmaregex

import (
	"slices"
	"unicode"
	"unicode/utf8"
)

// maxTrail bounds the memory of one match, at 12 bytes an entry.
const maxTrail = 1 << 21

const unset = -1

// entry is a way back. It is one of three:
//
//	a choice:  go on at pc and position
//	a run:     give back a character from position, down to floor, and go on after the opRun at pc
//	an undo:   put position back in the register ^pc
type entry struct{ pc, position, floor int32 }

type matcher struct {
	*Program
	text   string
	values []int // of the registers
	trail  []entry
	// left is the work that may still be done. Once it is negative, every result is void.
	left int
}

// Match reports whether the pattern is found in text, and how much work that took: about one for each instruction
// and character. If that is more than allowed, the match was given up. The text must be shorter than 2 GiB.
func (p *Program) Match(text string, allowed int) (found bool, work int) {
	m := matcher{Program: p, text: text, values: slices.Repeat([]int{unset}, p.registers), left: allowed - p.registers/8}
	anchored := p.code[0].op == opAssert && p.code[0].kind == textStart
	for start := 0; m.left >= 0; {
		if found = m.run(0, start); found || anchored || start == len(text) {
			break
		}
		_, start = m.read(start, false)
	}
	return found && m.left >= 0, allowed - m.left
}

// read returns the character beside a position and the position past it, or unset at the edge of the text.
func (m *matcher) read(at int, backward bool) (r rune, next int) {
	var size int
	if backward {
		r, size = utf8.DecodeLastRuneInString(m.text[:at])
		size = -size
	} else {
		r, size = utf8.DecodeRuneInString(m.text[at:])
	}
	if size == 0 {
		return unset, at
	}
	return r, at + size
}

func (m *matcher) push(pc, position, floor int) {
	if len(m.trail) == maxTrail {
		m.left = min(m.left, -1)
		return
	}
	m.trail = append(m.trail, entry{int32(pc), int32(position), int32(floor)})
}

func (m *matcher) set(register, value int) {
	if m.values[register] != value {
		m.push(^register, m.values[register], unset)
		m.values[register] = value
	}
}

// run matches from an instruction up to its opMatch. If it fails, it leaves the registers and the trail as they were.
func (m *matcher) run(pc, at int) bool {
	for base := len(m.trail); m.left >= 0; m.left-- {
		if m.code[pc].op == opMatch {
			return true
		}
		var ok bool
		if pc, at, ok = m.execute(pc, at); !ok {
			if pc, at, ok = m.backtrack(base); !ok {
				m.left--
				return false
			}
		}
	}
	return false
}

// backtrack takes the latest way back above base.
func (m *matcher) backtrack(base int) (pc, at int, ok bool) {
	for len(m.trail) > base {
		e := m.trail[len(m.trail)-1]
		m.trail, pc, at = m.trail[:len(m.trail)-1], int(e.pc), int(e.position)
		switch {
		case pc < 0:
			m.values[^pc] = at
		case e.floor == unset:
			return pc, at, true
		default:
			if _, at = m.read(at, !m.code[pc].backward); at != int(e.floor) {
				m.push(pc, at, int(e.floor))
			}
			return pc + 1, at, true
		}
	}
	return 0, 0, false
}

func (m *matcher) execute(pc, at int) (nextPC, next int, ok bool) {
	switch in := &m.code[pc]; in.op {
	case opCharacter:
		r, past := m.read(at, in.backward)
		return pc + 1, past, in.class.set.has(r)
	case opRun:
		next, ok = m.takeRun(pc, at)
		return pc + 1, next, ok
	case opAssert:
		return pc + 1, at, m.holds(in.node, at)
	case opFork:
		m.push(in.target, at, unset)
	case opJump:
		return in.target, at, true
	case opLook:
		return in.target, at, m.look(pc, at)
	case opOpen:
		m.set(groupRegisters*in.groups[0]+groupOpened, at)
	case opClose:
		group := groupRegisters * in.groups[0]
		m.set(group+groupFrom, min(at, m.values[group+groupOpened]))
		m.set(group+groupTo, max(at, m.values[group+groupOpened]))
	case opReference:
		next, ok = m.takeAgain(in, at)
		return pc + 1, next, ok
	default:
		nextPC, ok = m.loop(pc, at)
		return nextPC, at, ok
	}
	return pc + 1, at, true
}

func (m *matcher) takeRun(pc, at int) (next int, ok bool) {
	in := &m.code[pc]
	taken, floor, class := 0, at, in.parts[0].class.set
	for taken < in.most {
		r, past := m.read(at, in.backward)
		if !class.has(r) {
			break
		}
		if taken, at = taken+1, past; taken <= in.least {
			floor = at
		}
	}
	if m.left -= taken; at != floor {
		m.push(pc, at, floor)
	}
	return at, taken >= in.least
}

func (m *matcher) holds(n *node, at int) bool {
	switch n.kind {
	case textStart:
		return at == 0
	case textEnd:
		return at == len(m.text)
	}
	before, _ := m.read(at, true)
	after, _ := m.read(at, false)
	return (word.has(before) != word.has(after)) != n.negated
}

// look never comes back into a look-around that has matched, so only the undos of its trail stay.
func (m *matcher) look(pc, at int) bool {
	base := len(m.trail)
	found := m.run(pc+1, at)
	m.left -= (len(m.trail) - base) / 4
	m.trail = m.trail[:base+len(slices.DeleteFunc(m.trail[base:], func(e entry) bool { return e.pc >= 0 }))]
	return found != m.code[pc].negated
}

// takeAgain takes nothing for a group that has captured nothing.
func (m *matcher) takeAgain(in *instruction, at int) (next int, ok bool) {
	var captured string
	for _, group := range in.groups {
		if m.left--; m.values[groupRegisters*group+groupTo] != unset {
			captured = m.text[m.values[groupRegisters*group+groupFrom]:m.values[groupRegisters*group+groupTo]]
		}
	}
	for ; captured != ""; m.left-- {
		var want, got rune
		var size int
		if in.backward {
			want, size = utf8.DecodeLastRuneInString(captured)
			captured = captured[:len(captured)-size]
		} else {
			want, size = utf8.DecodeRuneInString(captured)
			captured = captured[size:]
		}
		if got, at = m.read(at, in.backward); got != want && (!in.anyCase || !sameLetter(want, got)) {
			return at, false
		}
	}
	return at, true
}

func sameLetter(a, b rune) bool {
	other := unicode.SimpleFold(a)
	for other != a && other != b {
		other = unicode.SimpleFold(other)
	}
	return other == b
}

func (m *matcher) loop(pc, at int) (nextPC int, ok bool) {
	in := &m.code[pc]
	switch rounds := m.values[in.register]; in.op {
	case opLoopBegin:
		m.set(in.register, 0)
	case opLoopChoose:
		switch {
		case rounds < in.least:
		case rounds == in.most:
			return in.target, true
		case in.lazy:
			m.push(pc+1, at, unset)
			return in.target, true
		default:
			m.push(in.target, at, unset)
		}
	case opLoopEnter:
		m.set(in.register+1, at)
		for group := in.firstGroup; m.captures && group < in.endGroup; group, m.left = group+1, m.left-1 {
			m.set(groupRegisters*group+groupTo, unset)
		}
	default:
		// Without a most, the count matters only up to the least, and changing it would lengthen the trail.
		if rounds < in.least || in.most != unbounded {
			m.set(in.register, rounds+1)
		}
		// A round that was not required must take something, or the loop would never end.
		return in.target, rounds < in.least || at != m.values[in.register+1]
	}
	return pc + 1, true
}
