package store

import (
	"bytes"
	"slices"
)

// A span locates an op in an arena.
type span struct {
	at       int   // of the key, which the value follows
	keyLen   int32 // a batch is too short to overflow these
	valueLen int32 // -1 for a deletion
}

func (s span) key(arena []byte) []byte { return arena[s.at:][:s.keyLen] }

func (s span) op(arena []byte) op {
	return op{s.key(arena), arena[s.at+int(s.keyLen):][:max(s.valueLen, 0)], s.valueLen < 0}
}

func searchSpans(arena []byte, spans []span, key []byte) (int, bool) {
	return slices.BinarySearchFunc(spans, key, func(s span, key []byte) int { return bytes.Compare(s.key(arena), key) })
}

// order returns the last op of each key, sorted. It works only on what was
// added since its last call, whose result it changes in place.
func (m *memtable) order() (arena []byte, spans []span) {
	const fewEnoughToInsert = 64
	m.ordering.Lock()
	defer m.ordering.Unlock()
	arena, spans = m.batch(), m.ordered
	insert := m.keys-len(spans) <= fewEnoughToInsert && len(spans) > 0
	spans = slices.Grow(spans, m.keys-len(spans))
	for m.orderedTo < len(arena) {
		o, size := parseOp(arena[m.orderedTo:])
		m.orderedTo += size
		s := span{m.orderedTo - len(o.value) - len(o.key), int32(len(o.key)), int32(len(o.value))}
		if o.dead {
			s.valueLen = -1
		}
		if !insert {
			spans = append(spans, s)
		} else if i, found := searchSpans(arena, spans, o.key); found {
			spans[i] = s
		} else {
			spans = slices.Insert(spans, i, s)
		}
	}
	if !insert {
		sortSpans(arena, spans, make([]span, len(spans)), 0)
		spans = lastOfEach(arena, spans, m.keys)
	}
	m.ordered = spans
	return arena, spans
}

// lastOfEach thins sorted spans, which have so many distinct keys.
func lastOfEach(arena []byte, spans []span, keys int) []span {
	if len(spans) == keys {
		return spans
	}
	kept := spans[:0]
	for i, s := range spans {
		if i+1 == len(spans) || !bytes.Equal(s.key(arena), spans[i+1].key(arena)) {
			kept = append(kept, s)
		}
	}
	return kept
}

// sortSpans is a stable radix sort of spans whose keys agree in their first
// depth bytes.
func sortSpans(arena []byte, spans, scratch []span, depth int) {
	const fewEnoughToCompare = 24
	digit := func(s span) int { // 0 for a key that has ended
		if depth < int(s.keyLen) {
			return int(arena[s.at+depth]) + 1
		}
		return 0
	}
	for ; len(spans) > fewEnoughToCompare; depth++ {
		var next [257]int
		for _, s := range spans {
			next[digit(s)]++
		}
		if first := digit(spans[0]); next[first] == len(spans) {
			if first == 0 {
				return
			}
			continue
		}
		start := 0
		for d, count := range &next {
			next[d], start = start, start+count
		}
		for _, s := range spans {
			d := digit(s)
			scratch[next[d]] = s
			next[d]++
		}
		copy(spans, scratch)
		for d := 1; d < len(next); d++ {
			if next[d]-next[d-1] > 1 {
				sortSpans(arena, spans[next[d-1]:next[d]], scratch, depth+1)
			}
		}
		return
	}
	slices.SortStableFunc(spans, func(a, b span) int { return bytes.Compare(a.key(arena)[depth:], b.key(arena)[depth:]) })
}
