package lrudisk

import (
	"errors"
	"io"
	"slices"
	"strconv"
)

// A phase is how far a journal has taken an entry.
type phase uint8

const (
	settled     phase = iota
	creating          // in an edit, with no committed values to keep
	updating          // in an edit that has left the committed files alone
	committing        // past its sum mark; any of the renames may have happened
	javaEditing       // in an edit of Java's, which may have got anywhere
)

// A header says what the first lines of a journal amount to.
type header uint8

const (
	headerMissing header = iota // no journal, or not the text of one
	headerOther                 // of another version or value count
	headerOurs
)

// A replay turns a journal into an index. It touches no file.
type replay struct {
	index      *index
	header     header
	valueCount int // as the header has it, if that is plausible

	phases  []phase             // by entry
	before  map[entryID][]value // for a committing entry, the values that it had
	records int                 // CLEAN, READ and REMOVE lines

	irregular bool // the text must be rewritten
	damaged   int  // lines
	marked    bool // a mark has been read
	unsummed  bool // some value has had no checksum

	// The line being replayed.
	key     []byte
	hash    uint32
	sameKey bool // as in the last line that had one
	values  []value
	current entryID // of key, or 0 if not looked up yet

	previous verb
	doubt    bool // the previous line may have been a mark
}

func newReplay(opts *Options) *replay {
	return &replay{
		index:    newIndex(opts.ValueCount, opts.BlockSize),
		phases:   []phase{settled},
		before:   make(map[entryID][]value),
		previous: verbRead,
	}
}

// replayJournal fails only if in does.
func replayJournal(in io.Reader, opts *Options) (*replay, error) {
	r := newReplay(opts)
	lines, err := newLineReader(in)
	if err != nil {
		return nil, err
	}
	fifth, err := r.readHeader(lines, opts)
	if r.header == headerOurs {
		p := parser{in: lines, hash: r.index.hasher(), line: newRecord(opts)}
		err = p.eachBatch(fifth, r.applyBatch)
	}
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	r.irregular = r.irregular || lines.irregular
	return r, nil
}

// readHeader returns the fifth line, which should be blank but may be a record.
func (r *replay) readHeader(lines *lineReader, opts *Options) (fifth []byte, err error) {
	var got []string
	for len(got) < 4 {
		line, err := lines.next()
		switch {
		case err != nil:
			return nil, err
		case len(line) == 0:
			r.irregular = true
		case len(got) == 1 && string(line) == magic: // something was put above it
			got[0], r.irregular = magic, true
		default:
			got = append(got, string(line))
		}
	}
	want := []string{magic, formatVersion, strconv.Itoa(opts.AppVersion), strconv.Itoa(opts.ValueCount)}
	same := slices.Equal(got[1:], want[1:])
	if got[0] != magic {
		if !same {
			return nil, nil
		}
		r.damaged, r.irregular = 1, true // the other lines vouch for it
	}
	if fifth, err = lines.next(); err != nil {
		return nil, err
	}
	if n, err := strconv.Atoi(got[3]); err == nil && n <= maxValueCount {
		r.valueCount = n
	}
	switch {
	case !same:
		r.header = headerOther
	case len(fifth) == 0:
		r.header = headerOurs
	case newRecord(opts).parse(fifth) != verbDamaged: // only the blank line has gone
		r.header, r.irregular = headerOurs, true
	default:
		r.header = headerOther
	}
	return fifth, nil
}

func (r *replay) applyBatch(b *batch) {
	const lookahead = 32 // lines; enough to hide a cache miss in a large index
	lines, keys, values := b.lines, b.keys, b.values
	for i, line := range lines {
		if i+lookahead < len(lines) && lines[i+lookahead].keyLen > 0 {
			r.index.prefetch(lines[i+lookahead].hash)
		}
		if r.sameKey = line.keyLen == 0; !r.sameKey {
			r.key, keys = append(r.key[:0], keys[:line.keyLen]...), keys[line.keyLen:]
			r.hash, r.current = line.hash, 0
		}
		if line.verb.hasValues() {
			r.values, values = values[:r.index.valueCount], values[r.index.valueCount:]
		}
		r.apply(line.verb)
	}
}

func (r *replay) apply(v verb) {
	doubt := false
	switch v {
	case verbDamaged, verbDamagedMark:
		r.damaged++
		r.irregular = true
		doubt = r.doubt || r.marked || v == verbDamagedMark
	case verbEdit:
		r.marked = true
	case verbDirty:
		r.dirty()
	case verbSum:
		r.sum()
	case verbClean:
		r.records++
		r.clean()
	case verbRead:
		r.records++
		if id := r.find(); id != 0 {
			r.index.touch(id)
		}
	case verbRemove:
		r.records++
		if id := r.find(); id != 0 {
			r.enter(id, settled)
			r.index.remove(id)
			r.current = 0
		}
	}
	r.previous, r.doubt = v, doubt
}

func (r *replay) find() entryID {
	if r.current == 0 {
		r.current = lookup(r.index, r.key, r.hash)
	}
	return r.current
}

// use makes the line's entry the newest. An absent one starts as creating.
func (r *replay) use() entryID {
	if id := r.find(); id != 0 {
		r.index.touch(id)
		return id
	}
	r.current = r.index.add(string(r.key), r.hash)
	if int(r.current) == len(r.phases) {
		r.phases = append(r.phases, settled)
	}
	r.phases[r.current] = creating
	return r.current
}

func (r *replay) enter(id entryID, p phase) {
	if r.phases[id] == committing && len(r.before) > 0 {
		delete(r.before, id)
	}
	r.phases[id] = p
}

func (r *replay) hasValues(id entryID) bool {
	return r.phases[id] != creating && r.phases[id] != javaEditing
}

func (r *replay) dirty() {
	id := r.use()
	switch {
	case r.previous != verbEdit && !r.doubt:
		r.enter(id, javaEditing)
	case r.previous == verbEdit && r.sameKey && r.hasValues(id):
		r.enter(id, updating)
	default:
		r.distrust(id)
	}
}

func (r *replay) sum() {
	id := r.use()
	r.marked = true
	if r.hasValues(id) {
		r.before[id] = slices.Clone(r.index.values(id))
	}
	r.phases[id] = committing
	r.setValues(id)
}

func (r *replay) clean() {
	// Outside an edit, a CLEAN with no sum mark is from a rebuild by Java, and
	// then comes before all marks. Or else its mark was damaged, and to accept
	// it would be to serve a value unchecked.
	lostMark := r.doubt || r.previous == verbSum || r.marked && r.damaged > 0
	known := r.find() != 0
	id := r.use()
	switch p := r.phases[id]; {
	case p == committing:
		if sameSizes(r.index.values(id), r.values) {
			r.enter(id, settled)
		}
	case p == javaEditing, !lostMark && (p == settled || !known):
		r.enter(id, settled)
		r.setValues(id)
	default:
		r.distrust(id)
	}
}

// distrust deals with an entry whose history has a gap. It can stay only if
// checksums show that its files are still those of its last known values.
func (r *replay) distrust(id entryID) {
	if r.hasValues(id) && allSummed(r.index.values(id)) {
		r.enter(id, updating)
	} else {
		r.enter(id, creating)
	}
}

func (r *replay) setValues(id entryID) {
	r.index.setValues(id, r.values)
	r.unsummed = r.unsummed || !allSummed(r.values)
}
