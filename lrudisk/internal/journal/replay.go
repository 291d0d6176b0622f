package journal

import (
	"errors"
	"io"
	"slices"
	"strconv"

	"github.com/larder/larder/lrudisk/internal/index"
	"github.com/larder/larder/lrudisk/internal/pipeline"
)

// A phase is how far a journal has taken an entry.
type phase uint8

const (
	settled     phase = iota
	creating          // in an edit, with no committed values to keep
	updating          // in an edit that has left the committed files alone
	committing        // past its sum mark; any of the renames may have happened
	javaEditing       // in an edit of Java's, which may have got anywhere
	unverified        // settled, but named by a last line that may be torn
)

// A replay turns a text journal into an index. It opens no file.
type replay struct {
	State
	config Config

	phases []phase                     // by entry
	before map[index.ID]index.Contents // what a committing entry had
	marked bool                        // a mark has been read

	// The entry that a last line with no newline commits or removes, if any.
	lastCommit, lastRemoval index.ID

	// The line being replayed.
	key     []byte
	hash    uint32
	sameKey bool // the key is that of the last line that had one
	values  []index.Value
	expires bool     // as in a record
	current index.ID // of key, or 0 if not looked up yet

	previous  verb
	times     times // of the last time mark
	maybeMark bool  // the previous line may have been an edit or sum mark
}

func newReplay(c Config) *replay {
	return &replay{
		State:    emptyState(c),
		config:   c,
		phases:   []phase{settled},
		before:   make(map[index.ID]index.Contents),
		previous: verbRead,
	}
}

func replayText(in io.Reader, c Config) (*State, error) {
	r := newReplay(c)
	lines, err := newLineReader(in)
	if err != nil {
		return nil, err
	}
	fifth, err := r.readHeader(lines)
	if r.Header == HeaderOurs {
		p := parser{in: lines, hash: r.Index.Hasher(), line: newRecord(r.config.ValueCount)}
		err = p.eachBatch(fifth, r.applyBatch)
		r.applyUnterminated(&p, lines.unterminated)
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

// applyUnterminated deals with a last line that has no newline. An editor may
// have dropped just that, or a crash may have torn the line. A torn key or length
// can still parse, so the line counts only as far as the files bear it out.
func (r *replay) applyUnterminated(p *parser, line []byte) {
	var b batch
	if len(line) == 0 {
		return
	}
	if !p.add(&b, line) {
		r.Damaged++
		return
	}
	id := r.Index.Find(string(p.line.key))
	switch b.lines[0].verb {
	case verbSum, verbRead: // one has its own check, and the other can do no harm
		r.applyBatch(&b)
	case verbClean:
		if id != 0 && r.phases[id] == committing {
			r.lastCommit = id
			return // the sum mark says more, and has the files checked
		}
		r.applyBatch(&b)
		r.verifyLater(r.current)
	case verbRemove:
		r.verifyLater(id)
		r.lastRemoval = id
	}
}

// verifyLater has the entry kept only if its files match its values.
func (r *replay) verifyLater(id index.ID) {
	if id != 0 && r.phases[id] == settled {
		r.phases[id] = unverified
	}
}

func (r *replay) unfinished(id index.ID) Unfinished {
	u, contents := Unfinished{ID: id}, r.Index.Contents(id).Clone(nil)
	switch r.phases[id] {
	case updating, unverified:
		u.Old, u.Settled = &contents, r.phases[id] == unverified
		u.Expected = u.Settled && id != r.lastRemoval
	case committing:
		u.New, u.Expected = &contents, id == r.lastCommit
		if old, ok := r.before[id]; ok {
			u.Old = &old
		}
	}
	return u
}

// readHeader returns the fifth line, which should be blank but may be a record.
func (r *replay) readHeader(lines *lineReader) (fifth []byte, err error) {
	var got []string
	for len(got) < 4 {
		line, err := lines.next()
		switch {
		case errors.Is(err, io.EOF) && len(got) == 3 && len(lines.unterminated) > 0:
			got, lines.unterminated = append(got, string(lines.unterminated)), nil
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
	if errors.Is(err, io.EOF) { // an empty cache's journal has lost its last newlines
		r.Irregular = true
	} else if err != nil {
		return nil, err
	}
	r.AppVersion, _ = strconv.Atoi(got[2]) // it is only for a message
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
	lines, keys, values, marks := b.lines, b.keys, b.values, b.times
	for i, line := range lines {
		if i+pipeline.Lookahead < len(lines) && lines[i+pipeline.Lookahead].keyLen > 0 {
			r.Index.Prefetch(lines[i+pipeline.Lookahead].hash)
		}
		r.sameKey = line.keyLen == 0
		if !r.sameKey {
			r.key, keys = append(r.key[:0], keys[:line.keyLen]...), keys[line.keyLen:]
			r.hash, r.current = line.hash, 0
		}
		if line.verb.hasValues() {
			r.values, values = values[:r.config.ValueCount], values[r.config.ValueCount:]
		}
		if line.verb == verbTime {
			r.times, marks = marks[0], marks[1:]
		}
		r.expires = line.expires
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
	case verbTime:
		r.marked, maybeMark = true, true // it is also the edit mark of a very odd key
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
	r.current = index.Add(r.Index, r.key, r.hash)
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
		r.before[id] = r.Index.Contents(id).Clone(nil)
	}
	r.phases[id] = committing
	switch {
	case r.previous == verbTime:
		r.setValues(id, r.times)
	case r.expires: // nobody knows when, so it may have been long ago
		r.setValues(id, times{expires: 1})
	default:
		r.setValues(id, times{})
	}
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
		r.setValues(id, times{})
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

func (r *replay) setValues(id index.ID, t times) {
	r.Index.SetContents(id, index.Contents{Values: r.values, Committed: t.committed, Expires: t.expires})
	r.unsummed = r.unsummed || !index.AllSummed(r.values)
}
