package store

import (
	"bytes"
	"slices"

	"github.com/larder/larder/internal/store/memtable"
)

// A gap is a range from <= key < to that holds no live key. Tombstones last
// until a compaction reaches the bottom, so without gaps a scan from the front of a
// queue would step over all that had left it since.
//
// The gaps are the value of a key that users cannot name, so they commit with
// the writes that change them. Forgetting one costs only time.
type gap struct{ from, to []byte }

var gapsKey = []byte{}

const (
	minGap  = 32 // tombstones that a scan steps over before it is worth a write
	maxGaps = 16
)

func (g gap) contains(key []byte) bool {
	return bytes.Compare(g.from, key) <= 0 && bytes.Compare(key, g.to) < 0
}

// A gapList holds disjoint gaps, the one that changed last at its end.
type gapList struct {
	gaps    []gap
	changed bool
}

// encode stores each gap as an op, with from as its key and to as its value.
func (l *gapList) encode() []byte {
	var data []byte
	for _, g := range l.gaps {
		data = memtable.Op{Key: g.from, Value: g.to}.Append(data)
	}
	return data
}

func decodeGaps(data []byte) (l gapList) {
	for o, size := memtable.Parse(data); size > 0; o, size = memtable.Parse(data) {
		l.gaps, data = append(l.gaps, gap{o.Key, o.Value}), data[size:]
	}
	return l
}

// around returns the gap that key is in.
func (l *gapList) around(key []byte) (gap, bool) {
	for _, g := range l.gaps {
		if g.contains(key) {
			return g, true
		}
	}
	return gap{}, false
}

// add joins g with the gaps that it overlaps. If there are too many, it forgets
// the one that has gone longest without a change.
func (l *gapList) add(g gap) {
	l.gaps = slices.DeleteFunc(l.gaps, func(old gap) bool {
		if bytes.Compare(old.to, g.from) <= 0 || bytes.Compare(g.to, old.from) <= 0 {
			return false
		}
		g.from = slices.MinFunc([][]byte{g.from, old.from}, bytes.Compare)
		g.to = slices.MaxFunc([][]byte{g.to, old.to}, bytes.Compare)
		return true
	})
	l.gaps = append(l.gaps[max(0, len(l.gaps)+1-maxGaps):], g)
	l.changed = true
}

// split takes key out of its gap, if it is in one.
func (l *gapList) split(key []byte) {
	old, ok := l.around(key)
	if !ok {
		return
	}
	l.gaps = slices.DeleteFunc(l.gaps, func(g gap) bool { return g.contains(key) })
	l.changed = true
	for _, g := range []gap{{old.from, bytes.Clone(key)}, {successor(key), old.to}} {
		if bytes.Compare(g.from, g.to) < 0 {
			l.add(g)
		}
	}
}
