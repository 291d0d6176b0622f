package lrudisk

import "github.com/larder/larder/lrudisk/internal/index"

// scanBatch is how many entries the search for survivors visits under one hold of table.mu.
const scanBatch = 2048

// survivors returns a move for each entry that is in one of the victims throughout.
func (t *table) survivors(victims map[uint32]bool) (moves []move) {
	var filter [1024]bool // spares most entries a look in the map
	for number := range victims {
		filter[number%1024] = true
	}
	batch := make([]move, 0, scanBatch) // so that moves grows outside the lock
	for from, more := index.ID(0), true; more; from += scanBatch {
		t.mu.Lock()
		for id := range t.index.Range(from, from+scanBatch) {
			if e := t.index.Extent(id); filter[e.Segment%1024] && victims[e.Segment] {
				batch = append(batch, move{id: id, from: e})
			}
		}
		more = from+scanBatch < t.index.End()
		t.mu.Unlock()
		moves, batch = append(moves, batch...), batch[:0]
	}
	return moves
}

// A survivorBatch has a copy of the entry of each of some moves.
type survivorBatch struct {
	all    []survivor
	values []index.Value
}

// A survivor is zero if its entry has changed since the move was planned.
type survivor struct {
	key string
	index.Contents
}

// describe fills b with the entries of moves.
func (t *table) describe(moves []move, b *survivorBatch) {
	b.all, b.values = b.all[:0], b.values[:0]
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, m := range moves {
		var s survivor
		if t.index.Extent(m.id) == m.from {
			s = survivor{t.index.Key(m.id), t.index.Contents(m.id)}
			b.values = append(b.values, s.Values...)
			s.Values = b.values[len(b.values)-len(s.Values):]
		}
		b.all = append(b.all, s)
	}
}

// applyMoves points the entries at their copies, and frees the copies of those
// that have changed meanwhile. No two commits have the same extent.
func (t *table) applyMoves(moves []move) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, m := range moves {
		unused := m.to
		if m.size > 0 && t.index.Extent(m.id) == m.from {
			t.index.SetExtent(m.id, m.to)
			unused = m.from
		}
		t.segments.FreeBytes(unused.Segment, int64(m.size))
	}
}
