package store

import (
	"bytes"
	"encoding/binary"
	"slices"

	"github.com/larder/larder/internal/prefault"
	"github.com/larder/larder/internal/store/manifest"
	"github.com/larder/larder/internal/store/memtable"
	"github.com/larder/larder/internal/table"
	"github.com/larder/larder/internal/vfs"
)

// A source reads one layer in key order.
type source struct {
	memtable.Op
	prefix uint64 // the key's first bytes, which settle most comparisons
	age    int    // the layer's position from the top

	layer  *layer
	cursor *table.Cursor   // of a run
	sorted memtable.Sorted // of a memtable
	next   int             // in sorted
}

func (s *source) seek(key []byte) {
	if s.cursor != nil {
		s.cursor.Seek(key)
	} else {
		s.next = s.sorted.Search(key)
	}
}

func (s *source) advance() (bool, error) {
	const lookAhead = 8 // a memtable is in the order of writing, so each step is a cache miss
	switch {
	case s.cursor == nil:
		if s.next == s.sorted.Len() {
			return false, nil
		}
		s.Op = s.sorted.At(s.next)
		s.next++
		s.sorted.Prefetch(s.next + lookAhead)
	case s.cursor.Next():
		s.Key = s.cursor.Key()
		s.Value, s.Tombstone = s.layer.unflag(s.cursor.Value())
	default:
		return false, s.layer.blame(s.cursor.Err())
	}
	if len(s.Key) >= 8 {
		s.prefix = binary.BigEndian.Uint64(s.Key)
	} else {
		var padded [8]byte
		copy(padded[:], s.Key)
		s.prefix = binary.BigEndian.Uint64(padded[:])
	}
	return true, nil
}

func (s *source) before(t *source) bool {
	if s.prefix != t.prefix {
		return s.prefix < t.prefix
	}
	order := bytes.Compare(s.Key, t.Key)
	return order < 0 || order == 0 && s.age < t.age
}

// A merger yields the newest op of each key in a stack of layers, in key order.
type merger struct {
	memtable.Op     // the current one; it may alias a mapping
	age         int // the position of its layer
	layers      []*layer
	lossy       bool // some layer has lost ranges

	sources []source
	queue   []*source // those not exhausted, in order; the sizes are so uneven that a heap would be slower
}

// newMerger reads the memtables as they are now. If any is still written to, it
// needs stack.mu held, and the merger is valid until that one is sorted again.
func newMerger(layers []*layer) *merger {
	m := &merger{layers: layers, sources: make([]source, len(layers))}
	for i, l := range layers {
		s := &m.sources[i]
		s.layer, s.age = l, i
		m.lossy = m.lossy || l.lost != nil
		if l.table != nil {
			s.cursor = l.table.Cursor()
		} else {
			s.sorted = l.mem.Sorted()
		}
	}
	return m
}

// snapshot makes m stay valid whatever is done to the memtables later.
func (m *merger) snapshot() {
	for i := range m.sources {
		m.sources[i].sorted = m.sources[i].sorted.Clone()
	}
}

// verifyAgain makes m verify each block that it reads, even if a lookup has done
// so before. The caller catches faults.
func (m *merger) verifyAgain() error {
	for i, l := range m.layers {
		if l.table != nil && l.salvage == nil {
			if l.Size <= maxSmallRun { // a larger one is mapped in huge pages, or may not fit in memory
				prefault.ForReading(l.data)
			}
			fresh, err := table.Attach(l.data[manifest.HeaderSize:])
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
	defer vfs.CatchFault(vfs.TrapFaults(), &err, faultIn(m.layers))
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
	more, err := first.advance()
	if !more {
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
	m.Op, m.age = m.queue[0].Op, m.queue[0].age
	if m.lossy && slices.ContainsFunc(m.layers[:m.age], func(l *layer) bool { return l.hides(m.Key) }) {
		m.Value, m.Tombstone = nil, true
	}
	for {
		if err := m.advanceFirst(); err != nil {
			return false, err
		}
		if len(m.queue) == 0 || m.queue[0].prefix != prefix || !bytes.Equal(m.queue[0].Key, m.Key) {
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
func (m *merger) copyNext(o *memtable.Op) (ok bool, err error) {
	defer vfs.CatchFault(vfs.TrapFaults(), &err, faultIn(m.layers))
	more, err := m.next()
	if !more {
		return false, err
	}
	o.Key, o.Value, o.Tombstone = append(o.Key[:0], m.Key...), append(o.Value[:0], m.Value...), m.Tombstone
	err = m.intact()
	return err == nil, err
}

// successor returns the least key that is greater than key.
func successor(key []byte) []byte { return append(slices.Clip(key), 0) }

// forEach visits the entries of layers that keep selects. The layers must no
// longer be written to.
func forEach(layers []*layer, keep selector, visit func(*merger)) (err error) {
	defer vfs.CatchFault(vfs.TrapFaults(), &err, faultIn(layers))
	m := newMerger(layers)
	for err = m.seek(nil); err == nil; {
		var more, kept bool
		more, err = m.next()
		if !more {
			break
		}
		kept, err = keep(m)
		if kept && !m.Tombstone {
			visit(m)
		}
	}
	return err
}
