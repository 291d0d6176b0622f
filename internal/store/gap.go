package store

import (
	"bytes"
	"slices"
)

// A gap is a range from <= key < to that holds no live key. Tombstones last
// until a fold reaches the bottom, so without gaps a scan from the front of a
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

// encodeGaps stores each gap as an op, with from as its key and to as its value.
func encodeGaps(gaps []gap) []byte {
	var data []byte
	for _, g := range gaps {
		data = op{key: g.from, value: g.to}.appendTo(data)
	}
	return data
}

// gapAround returns the index of the gap that key is in, or -1.
func (tx *Tx) gapAround(key []byte) int {
	if !tx.gapsLoaded {
		tx.gapsLoaded = true
		data, _ := tx.get(gapsKey)
		for o, size := parseOp(data); size > 0; o, size = parseOp(data) {
			tx.gaps, data = append(tx.gaps, gap{o.key, o.value}), data[size:]
		}
	}
	return slices.IndexFunc(tx.gaps, func(g gap) bool {
		return bytes.Compare(g.from, key) <= 0 && bytes.Compare(key, g.to) < 0
	})
}

// addGap joins g with the gaps that it overlaps, so that all stay disjoint, and
// forgets the gap that has gone longest without a change.
func (tx *Tx) addGap(g gap) {
	tx.gaps = slices.DeleteFunc(tx.gaps, func(old gap) bool {
		if bytes.Compare(old.to, g.from) <= 0 || bytes.Compare(g.to, old.from) <= 0 {
			return false
		}
		g.from = slices.MinFunc([][]byte{g.from, old.from}, bytes.Compare)
		g.to = slices.MaxFunc([][]byte{g.to, old.to}, bytes.Compare)
		return true
	})
	tx.gaps = append(tx.gaps[max(0, len(tx.gaps)+1-maxGaps):], g)
	tx.gapsChanged = true
}

// splitGap takes key out of its gap, if it is in one.
func (tx *Tx) splitGap(key []byte) {
	i := tx.gapAround(key)
	if i < 0 {
		return
	}
	old := tx.gaps[i]
	tx.gaps, tx.gapsChanged = slices.Delete(tx.gaps, i, i+1), true
	for _, g := range []gap{{old.from, bytes.Clone(key)}, {successor(key), old.to}} {
		if bytes.Compare(g.from, g.to) < 0 {
			tx.addGap(g)
		}
	}
}
