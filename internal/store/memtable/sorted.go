package memtable

import (
	"bytes"
	"slices"

	"github.com/larder/larder/internal/prefault"
	"github.com/larder/larder/internal/prefetch"
)

// A Sorted lists the last op of each key of a [Table], in key order.
type Sorted struct {
	arena []byte
	spans []span
}

// A span locates an op in an arena.
type span struct {
	at       int   // of the key, which the value follows
	keyLen   int32 // a batch is too short to overflow these
	valueLen int32 // -1 for a tombstone
}

func (s span) key(arena []byte) []byte { return arena[s.at:][:s.keyLen] }

// Len returns the number of ops.
func (s *Sorted) Len() int { return len(s.spans) }

// At returns op number i.
func (s *Sorted) At(i int) Op {
	span := s.spans[i]
	return Op{span.key(s.arena), s.arena[span.at+int(span.keyLen):][:max(span.valueLen, 0)], span.valueLen < 0}
}

// Prefetch starts loading the key of op number i, if there is one.
func (s *Sorted) Prefetch(i int) {
	if i < len(s.spans) {
		prefetch.Slice(s.spans[i].key(s.arena))
	}
}

// Search returns the number of the first op whose key is at least key.
func (s *Sorted) Search(key []byte) int {
	i, _ := searchSpans(s.arena, s.spans, key)
	return i
}

// Clone returns a copy that later calls of [Table.Sorted] do not change.
func (s *Sorted) Clone() Sorted { return Sorted{s.arena, slices.Clone(s.spans)} }

func searchSpans(arena []byte, spans []span, key []byte) (int, bool) {
	return slices.BinarySearchFunc(spans, key, func(s span, key []byte) int { return bytes.Compare(s.key(arena), key) })
}

// Sorted returns the Table's ops in key order. It sorts only what was added
// since its last call, whose result it changes in place.
func (m *Table) Sorted() Sorted {
	const fewEnoughToInsert = 64
	m.sortMu.Lock()
	defer m.sortMu.Unlock()
	arena, spans := m.Batch(), m.sorted
	insert := m.keys-len(spans) <= fewEnoughToInsert && len(spans) > 0
	if spans == nil {
		spans = prefault.Make[span](m.keys)[:0]
	}
	for m.sortedTo < len(arena) {
		o, size := Parse(arena[m.sortedTo:])
		m.sortedTo += size
		s := span{m.sortedTo - len(o.Value) - len(o.Key), int32(len(o.Key)), int32(len(o.Value))}
		if o.Tombstone {
			s.valueLen = -1
		}
		if !insert {
			spans = append(spans, s)
		} else if i, found := searchSpans(arena, spans, o.Key); found {
			spans[i] = s
		} else {
			spans = slices.Insert(spans, i, s)
		}
	}
	if !insert {
		sortSpans(arena, spans, prefault.Make[span](len(spans)), 0)
		spans = lastOfEach(arena, spans, m.keys)
	}
	m.sorted = spans
	return Sorted{arena, spans}
}

// lastOfEach keeps the last span of each key. The spans are sorted, and keys is
// the number of distinct keys among them.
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
// depth bytes. Against a comparison sort, it makes the first Get of a process
// that compacts a journal 3.4 times as fast, and a bulk load 1.1 times.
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
