package segment

// recordOverhead is what a typical record's lengths and time add to its content.
const recordOverhead = 12

// TermFunc appends the terms of a record with these headers to dst.
type TermFunc func(dst []Term, h Headers) []Term

// Builder packs runs of records into one segment.
type Builder struct {
	id      ID
	termsOf TermFunc

	open     Block
	terms    []Term
	unknown  bool // the open block has headers, and there is no termsOf to read them
	expected int

	sealed  []byte
	entries []Entry
	blocks  []*Block
	keep    bool
	runs    []run
}

type run struct{ firstBlock, skip, lastBlock int }

// Segment is a finished object.
type Segment struct {
	ID        ID
	Bytes     []byte
	Directory *Directory
	// Runs has one locator for each call of StartRun, in order.
	Runs []Locator
	// Blocks matches Directory.Entries, if the builder was told to keep them.
	Blocks []*Block
}

// NewBuilder starts a segment. Without termsOf, a block that has headers matches every filter.
func NewBuilder(id ID, termsOf TermFunc) *Builder {
	return &Builder{id: id, termsOf: termsOf}
}

// KeepBlocks makes Finish return the decoded blocks too, which saves their first reader a fetch.
// The totals of what will be added let blocks be allocated once, with no waste to cache.
func (b *Builder) KeepBlocks(records, size int) {
	b.keep, b.expected = true, size+records*recordOverhead
}

// StartRun begins a run of about size bytes, to which at least one record must be added.
// A run that fits in one block is not split over two.
func (b *Builder) StartRun(size int) {
	if len(b.open.raw) >= BlockSize || size <= BlockSize && len(b.open.raw)+size > BlockSize {
		b.seal()
	}
	b.runs = append(b.runs, run{firstBlock: len(b.entries), skip: b.open.Len()})
}

// Add appends a record of at most MaxRecordSize to the current run.
func (b *Builder) Add(r *Record) {
	if len(b.open.raw) >= BlockSize {
		b.seal()
	}
	if b.open.raw == nil {
		b.open.raw = make([]byte, 0, max(min(b.expected, BlockSize+BlockSize/16), r.Size()+2*recordOverhead))
	}
	b.open.starts = append(b.open.starts, uint32(len(b.open.raw)))
	b.open.raw = r.appendTo(b.open.raw)
	if b.termsOf != nil {
		b.terms = b.termsOf(b.terms, r.Headers)
	} else if len(r.Headers) > 0 {
		b.unknown = true
	}
	b.runs[len(b.runs)-1].lastBlock = len(b.entries)
}

// Size is about what the segment would take if it were finished now.
func (b *Builder) Size() int { return len(b.sealed) + len(b.open.raw) }

func (b *Builder) seal() {
	if b.open.Len() == 0 {
		return
	}
	var ref BlockRef
	b.sealed, ref = b.open.appendSealed(b.sealed, b.id)
	summary := summarise(b.terms, b.id[0]+byte(len(b.entries)))
	if b.unknown {
		summary = Summary{0, 0xff} // every probe finds its bit
	}
	b.entries = append(b.entries, Entry{BlockRef: ref, Records: b.open.Len(), Summary: summary})
	b.terms, b.unknown = b.terms[:0], false
	b.expected -= ref.RawSize
	if b.keep {
		block := b.open
		b.blocks, b.open = append(b.blocks, &block), Block{}
	} else {
		b.open = Block{raw: b.open.raw[:0], starts: b.open.starts[:0]}
	}
}

// Finish returns the segment. The builder must not be used again.
func (b *Builder) Finish() *Segment {
	b.seal()
	head := encodeHead(b.id, b.entries)
	s := &Segment{
		ID:        b.id,
		Bytes:     append(head, b.sealed...),
		Directory: &Directory{HeadSize: len(head), Entries: b.entries},
		Runs:      make([]Locator, len(b.runs)),
		Blocks:    b.blocks,
	}
	for i, r := range b.runs {
		s.Runs[i] = Locator{
			Segment: b.id, HeadSize: len(head), First: b.entries[r.firstBlock].BlockRef,
			Skip: r.skip, Blocks: r.lastBlock - r.firstBlock + 1,
		}
	}
	return s
}
