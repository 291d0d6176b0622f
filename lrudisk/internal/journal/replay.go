package journal

import (
	"errors"
	"io"
	"slices"
	"strconv"

	"github.com/larder/larder/lrudisk/internal/index"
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

// A replay turns a journal into an index. It touches no file.
type replay struct {
	State
	config Config

	phases []phase                    // by entry
	before map[index.ID][]index.Value // for a committing entry, the values that it had
	marked bool                       // a mark has been read

	// The line being replayed.
	key     []byte
	hash    uint32
	sameKey bool // the key is that of the last line that had one
	values  []index.Value
	current index.ID // of key, or 0 if not looked up yet

	previous  verb
	maybeMark bool // the previous line is damaged, and may have been a mark
}

func newReplay(c Config) *replay {
	return &replay{
		State:    emptyState(c),
		config:   c,
		phases:   []phase{settled},
		before:   make(map[index.ID][]index.Value),
		previous: verbRead,
	}
}

// Replay reads a journal. It fails only if in does.
func Replay(in io.Reader, c Config) (*State, error) {
	r := newReplay(c)
	lines, err := newLineReader(in)
	if err != nil {
		return nil, err
	}
	fifth, err := r.readHeader(lines)
	if r.Header == HeaderOurs {
		p := parser{in: lines, hash: r.Index.Hasher(), line: newRecord(r.config.ValueCount)}
		err = p.eachBatch(fifth, r.applyBatch)
	}
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	r.Irregular = r.Irregular || lines.irregular
	for id, p := range r.phases {
		if p != settled {
			r.Unfinished = append(r.Unfinished, r.unfinished(index.ID(id)))
		}
	}
	return &r.State, nil
}

func (r *replay) unfinished(id index.ID) Unfinished {
	values := slices.Clone(r.Index.Values(id))
	switch r.phases[id] {
	case updating:
		return Unfinished{ID: id, Old: values}
	case committing:
		return Unfinished{ID: id, Old: r.before[id], New: values}
	}
	return Unfinished{ID: id}
}

// readHeader returns the fifth line, which should be blank but may be a record.
func (r *replay) readHeader(lines *lineReader) (fifth []byte, err error) {
	var got []string
	for len(got) < 4 {
		line, err := lines.next()
		switch {
		case err != nil:
			return nil, err
		case len(line) == 0:
			r.Irregular = true
		case len(got) == 1 && string(line) == magic: // something was put above it
			got[0], r.Irregular = magic, true
		default:
			got = append(got, string(line))
		}
	}
	want := []string{magic, formatVersion, strconv.Itoa(r.config.AppVersion), strconv.Itoa(r.config.ValueCount)}
	same := slices.Equal(got[1:], want[1:])
	if got[0] != magic {
		if !same {
			return nil, nil
		}
		r.Damaged, r.Irregular = 1, true // the other three lines show that it is a header
	}
	fifth, err = lines.next()
	if err != nil {
		return nil, err
	}
	if n, err := strconv.Atoi(got[3]); err == nil && n <= index.MaxValueCount {
		r.ValueCount = n
	}
	switch {
	case !same:
		r.Header = HeaderOther
	case len(fifth) == 0:
		r.Header = HeaderOurs
	case newRecord(r.config.ValueCount).parse(fifth) != verbDamaged: // only the blank line has gone
		r.Header, r.Irregular = HeaderOurs, true
	default:
		r.Header = HeaderOther
	}
	return fifth, nil
}

func (r *replay) applyBatch(b *batch) {
	const lookahead = 32 // lines; enough to hide a cache miss in a large index
	lines, keys, values := b.lines, b.keys, b.values
	for i, line := range lines {
		if i+lookahead < len(lines) && lines[i+lookahead].keyLen > 0 {
			r.Index.Prefetch(lines[i+lookahead].hash)
		}
		r.sameKey = line.keyLen == 0
		if !r.sameKey {
			r.key, keys = append(r.key[:0], keys[:line.keyLen]...), keys[line.keyLen:]
			r.hash, r.current = line.hash, 0
		}
		if line.verb.hasValues() {
			r.values, values = values[:r.config.ValueCount], values[r.config.ValueCount:]
		}
		r.apply(line.verb)
	}
}

func (r *replay) apply(v verb) {
	maybeMark := false
	switch v {
	case verbDamaged, verbDamagedMark:
		r.Damaged++
		r.Irregular = true
		maybeMark = r.maybeMark || r.marked || v == verbDamagedMark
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
			r.Index.Use(id)
		}
	case verbRemove:
		r.records++
		if id := r.find(); id != 0 {
			r.enter(id, settled)
			r.Index.Remove(id)
			r.current = 0
		}
	}
	r.previous, r.maybeMark = v, maybeMark
}

func (r *replay) find() index.ID {
	if r.current == 0 {
		r.current = index.Lookup(r.Index, r.key, r.hash)
	}
	return r.current
}

// use makes the line's entry the newest. An absent one starts as creating.
func (r *replay) use() index.ID {
	if id := r.find(); id != 0 {
		r.Index.Use(id)
		return id
	}
	r.current = r.Index.Add(string(r.key), r.hash)
	if int(r.current) == len(r.phases) {
		r.phases = append(r.phases, settled)
	}
	r.phases[r.current] = creating
	return r.current
}

func (r *replay) enter(id index.ID, p phase) {
	if r.phases[id] == committing && len(r.before) > 0 {
		delete(r.before, id)
	}
	r.phases[id] = p
}

func (r *replay) hasValues(id index.ID) bool {
	return r.phases[id] != creating && r.phases[id] != javaEditing
}

func (r *replay) dirty() {
	id := r.use()
	switch {
	case r.previous != verbEdit && !r.maybeMark:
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
		r.before[id] = slices.Clone(r.Index.Values(id))
	}
	r.phases[id] = committing
	r.setValues(id)
}

func (r *replay) clean() {
	// Outside an edit, a CLEAN with no sum mark has two explanations. If Java's
	// rebuild wrote it, it comes before all marks, and is accepted. Otherwise its
	// mark was damaged, and accepting it would serve a value unchecked.
	lostMark := r.maybeMark || r.previous == verbSum || r.marked && r.Damaged > 0
	known := r.find() != 0
	id := r.use()
	switch p := r.phases[id]; {
	case p == committing:
		if sameSizes(r.Index.Values(id), r.values) {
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
func (r *replay) distrust(id index.ID) {
	if r.hasValues(id) && index.AllSummed(r.Index.Values(id)) {
		r.enter(id, updating)
	} else {
		r.enter(id, creating)
	}
}

func sameSizes(a, b []index.Value) bool {
	return slices.EqualFunc(a, b, func(a, b index.Value) bool { return a.Size() == b.Size() })
}

func (r *replay) setValues(id index.ID) {
	r.Index.SetValues(id, r.values)
	r.unsummed = r.unsummed || !index.AllSummed(r.values)
}
