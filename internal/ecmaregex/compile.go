package ecmaregex

import "slices"

type opcode int

const (
	opMatch      opcode = iota // the end of the program, or of a look-around
	opCharacter                // take a character of the class
	opRun                      // take as many of the class as the repeat allows, and give them back one by one
	opAssert                   // an edge of the text or of a word
	opFork                     // go on, and if that fails, go to target
	opJump                     // go to target
	opLook                     // match what follows without moving, then go to target
	opOpen                     // note where a group starts
	opClose                    // set what it captured
	opReference                // take that again
	opLoopBegin                // set the count of rounds to zero
	opLoopChoose               // make another round, or go to target
	opLoopEnter                // note where the round starts, and forget the groups of the last
	opLoopRepeat               // count the round, and go back to target
)

type instruction struct {
	*node
	op     opcode
	target int
	// register is the first of a loop's two: its count of rounds, and where this round started.
	register int
	// backward is set within a look-behind, which is matched from right to left.
	backward bool
}

// Each group has three registers, ahead of those of the loops.
const (
	groupOpened = iota
	groupFrom
	groupTo
	groupRegisters
)

// Program is a pattern that is compiled for backtracking. It is safe for concurrent use.
type Program struct {
	code      []instruction
	registers int
	captures  bool
	footprint int
}

// Compile returns a program whose size follows that of the source, since repeats are counted and not unrolled.
func (p *Pattern) Compile() (*Program, error) {
	if err := p.resolve(); err != nil {
		return nil, err
	}
	program := &Program{captures: p.refersBack}
	if program.captures {
		program.registers = groupRegisters * p.groups
	}
	program.add(p.root, false)
	program.emit(instruction{op: opMatch})
	return program, nil
}

// Footprint is about how many bytes the program takes.
func (p *Program) Footprint() int { return p.footprint }

func (p *Program) emit(in instruction) (at int) {
	const perInstruction, perSpan = 320, 8
	if p.footprint += perInstruction; in.op == opCharacter {
		p.footprint += perSpan * len(in.class.set)
	} else if in.op == opRun {
		p.footprint += perSpan * len(in.parts[0].class.set)
	}
	p.code = append(p.code, in)
	return len(p.code) - 1
}

// land makes the next instruction the target of an earlier one.
func (p *Program) land(from int) { p.code[from].target = len(p.code) }

func (p *Program) add(n *node, backward bool) {
	emit := func(op opcode) int { return p.emit(instruction{node: n, op: op, backward: backward}) }
	switch n.kind {
	case oneOf:
		emit(opCharacter)
	case textStart, textEnd, wordBoundary:
		emit(opAssert)
	case backReference:
		emit(opReference)
	case sequence:
		inOrder := slices.All(n.parts)
		if backward {
			inOrder = slices.Backward(n.parts)
		}
		for _, part := range inOrder {
			p.add(part, backward)
		}
	case choice:
		var exits []int
		for _, part := range n.parts[:len(n.parts)-1] {
			fork := emit(opFork)
			p.add(part, backward)
			exits = append(exits, emit(opJump))
			p.land(fork)
		}
		p.add(n.parts[len(n.parts)-1], backward)
		for _, exit := range exits {
			p.land(exit)
		}
	case capture:
		if !p.captures {
			p.add(n.parts[0], backward)
			return
		}
		emit(opOpen)
		p.add(n.parts[0], backward)
		emit(opClose)
	case look:
		start := emit(opLook)
		p.add(n.parts[0], n.behind)
		emit(opMatch)
		p.land(start)
	case repeat:
		if n.parts[0].kind == oneOf && !n.lazy {
			emit(opRun)
		} else {
			p.addLoop(n, backward)
		}
	}
}

func (p *Program) addLoop(n *node, backward bool) {
	register := p.registers
	p.registers += 2
	p.emit(instruction{node: n, op: opLoopBegin, register: register})
	choose := p.emit(instruction{node: n, op: opLoopChoose, register: register})
	p.emit(instruction{node: n, op: opLoopEnter, register: register})
	p.add(n.parts[0], backward)
	p.emit(instruction{node: n, op: opLoopRepeat, register: register, target: choose})
	p.land(choose)
}
