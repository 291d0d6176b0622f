package store

import (
	"bytes"
	"encoding/binary"
	"runtime/debug"
	"slices"

	"github.com/larder/larder/internal/prefetch"
	"github.com/larder/larder/internal/table"
)

// A source reads one layer in key order.
type source struct {
	op
	prefix uint64 // the key's first bytes, which settle most comparisons
	age    int    // the layer's position from the top

	layer  *layer
	cursor *table.Cursor // of a run
	arena  []byte        // of a memtable
	spans  []span
	next   int
}

func (s *source) seek(key []byte) {
	if s.cursor != nil {
		s.cursor.Seek(key)
	} else {
		s.next, _ = searchSpans(s.arena, s.spans, key)
	}
}

func (s *source) advance() (bool, error) {
	const lookAhead = 8 // an arena is in the order of writing, so each step is a cache miss
	switch {
	case s.cursor == nil:
		if s.next == len(s.spans) {
			return false, nil
		}
		s.op = s.spans[s.next].op(s.arena)
		if s.next++; s.next+lookAhead < len(s.spans) {
			prefetch.Slice(s.spans[s.next+lookAhead].key(s.arena))
		}
	case s.cursor.Next():
		s.key = s.cursor.Key()
		s.value, s.dead = s.layer.unflag(s.cursor.Value())
	default:
		return false, s.layer.blame(s.cursor.Err())
	}
	if len(s.key) >= 8 {
		s.prefix = binary.BigEndian.Uint64(s.key)
	} else {
		var padded [8]byte
		copy(padded[:], s.key)
		s.prefix = binary.BigEndian.Uint64(padded[:])
	}
	return true, nil
}

func (s *source) before(t *source) bool {
	if s.prefix != t.prefix {
		return s.prefix < t.prefix
	}
	order := bytes.Compare(s.key, t.key)
	return order < 0 || order == 0 && s.age < t.age
}

// A merger yields the newest op of each key in a stack of layers, in key order.
type merger struct {
	op     // the current one; it may alias a mapping
	layers []*layer

	sources []source
	queue   []*source // those not exhausted, in order; the sizes are so uneven that a heap would be slower
}

// newMerger reads the memtables as they are now, and needs core.mu held if any
// is still written to. Unless it is to be independent, it must then be done with
// before they are ordered again.
func newMerger(layers []*layer, independent bool) *merger {
	m := &merger{layers: layers, sources: make([]source, len(layers))}
	for i, l := range layers {
		s := &m.sources[i]
		if s.layer, s.age = l, i; l.table != nil {
			s.cursor = l.table.Cursor()
		} else if s.arena, s.spans = l.mem.order(); independent {
			s.spans = slices.Clone(s.spans)
		}
	}
	return m
}

// distrust makes m verify each block that it reads, even if a lookup has done so
// before. The caller catches faults.
func (m *merger) distrust() error {
	for i, l := range m.layers {
		if l.table != nil {
			fresh, err := table.Attach(l.data[headerSize:])
			if err != nil {
				return l.blame(err)
			}
			m.sources[i].cursor = fresh.Cursor()
		}
	}
	return nil
}

// seek makes next start at the first key that is not below key.
func (m *merger) seek(key []byte) (err error) {
	defer catch(debug.SetPanicOnFault(true), &err, m.layers...)
	m.queue = m.queue[:0]
	for i := range m.sources {
		m.sources[i].seek(key)
		m.queue = slices.Insert(m.queue, 0, &m.sources[i])
		if err := m.advanceFirst(); err != nil {
			return err
		}
	}
	return nil
}

func (m *merger) advanceFirst() error {
	q := m.queue
	first := q[0]
	if more, err := first.advance(); !more {
		m.queue = slices.Delete(q, 0, 1)
		return err
	}
	for i := 1; i < len(q) && q[i].before(first); i++ {
		q[i-1], q[i] = q[i], first
	}
	return nil
}

// next moves to the next op. The caller catches faults, and calls intact after
// reading.
func (m *merger) next() (bool, error) {
	if len(m.queue) == 0 {
		return false, nil
	}
	prefix := m.queue[0].prefix
	m.op = m.queue[0].op
	for {
		if err := m.advanceFirst(); err != nil {
			return false, err
		}
		if len(m.queue) == 0 || m.queue[0].prefix != prefix || !bytes.Equal(m.queue[0].key, m.key) {
			return true, nil
		}
	}
}

func (m *merger) intact() error {
	for _, l := range m.layers {
		if l.table != nil {
			if err := l.table.Intact(); err != nil {
				return l.blame(err)
			}
		}
	}
	return nil
}

// copyNext is next for callers that catch no faults. It copies the op into
// the memory that o already has.
func (m *merger) copyNext(o *op) (ok bool, err error) {
	defer catch(debug.SetPanicOnFault(true), &err, m.layers...)
	if more, err := m.next(); !more {
		return false, err
	}
	*o = op{append(o.key[:0], m.key...), append(o.value[:0], m.value...), m.dead}
	err = m.intact()
	return err == nil, err
}

// successor returns the least key that is greater than key.
func successor(key []byte) []byte { return append(slices.Clip(key), 0) }
