package sortedmap

import (
	"github.com/larder/larder/internal/codec"
	"github.com/larder/larder/map/internal/trailer"
)

// A Map holds values of type V in the order of their keys. The zero Map is empty
// and ready for use. Copy a Map only with [Map.Clone].
//
// Any number of goroutines may read a Map at once, but one that changes or
// clones it must be its only user.
//
// Methods that take a key panic if K is not a type that can be a key, or if the
// key's MarshalBinary method fails.
type Map[K, V any] struct {
	tree tree[K, V]
}

// Len returns the number of entries.
func (m *Map[K, V]) Len() int { return m.tree.len }

// Get returns the value of key, and whether there is one.
func (m *Map[K, V]) Get(key K) (V, bool) {
	t := &m.tree
	if t.kind == codec.Integer {
		return t.getWord(t.codec.IntegerWord(key))
	}
	var buf scratch
	return t.get(t.borrow(&key, &buf), &key)
}

// Set makes value the value of key. It returns the value that it replaced, if any.
// Keys that are set in ascending order need no search.
func (m *Map[K, V]) Set(key K, value V) (old V, replaced bool) {
	t := &m.tree
	if t.codec == nil {
		t.init()
	}
	if t.kind == codec.Integer {
		return t.set(wordKey(t.codec.IntegerWord(key)), &key, value)
	}
	var buf scratch
	return t.set(t.borrow(&key, &buf), &key, value)
}

// Delete removes key. It returns the value that key had, if any.
func (m *Map[K, V]) Delete(key K) (old V, deleted bool) {
	t := &m.tree
	if t.kind == codec.Integer {
		return t.delete(wordKey(t.codec.IntegerWord(key)), &key)
	}
	var buf scratch
	return t.delete(t.borrow(&key, &buf), &key)
}

// DeleteRange removes the entries with lo <= key < hi, and returns how many there
// were. It drops whole subtrees, so its time hardly depends on that number.
func (m *Map[K, V]) DeleteRange(lo, hi K) int {
	from, to := m.Rank(lo), m.Rank(hi)
	if from >= to {
		return 0
	}
	m.tree.deleteRanks(from, to)
	return to - from
}

// Clear removes every entry.
func (m *Map[K, V]) Clear() { m.tree.clear() }

// Clone returns a copy of m in constant time. The two share their memory until
// one of them changes, which then copies the few nodes that it writes to. They
// may be used by different goroutines. Values are copied as by assignment.
func (m *Map[K, V]) Clone() *Map[K, V] { return &Map[K, V]{m.tree.clone()} }

// At returns the entry that has i entries before it, in O(log n) time. It returns
// false if i is negative or at least [Map.Len].
func (m *Map[K, V]) At(i int) (K, V, bool) {
	t := &m.tree
	if uint(i) >= uint(t.len) {
		return m.entry(position[K, V]{})
	}
	leaf := t.root
	if t.height == 0 {
		switch {
		case leaf.entries != nil:
			return leaf.entries[i].key, leaf.entries[i].value, true
		case t.kind == codec.Integer:
			return t.codec.Integer(leaf.codes[i]), leaf.values[i], true
		}
		return m.entry(position[K, V]{leaf: leaf, i: i})
	}
	leaf, i = leaf.descendTo(i, t.height)
	switch t.kind {
	case codec.String, codec.Plain:
		e := trailer.Elem[entry[K, V]](leaf, i)
		return e.key, e.value, true
	case codec.Integer:
		return t.codec.Integer(leaf.codes[i]), *trailer.Elem[V](leaf, i), true
	}
	return t.keyAt(leaf, i), *trailer.Elem[V](leaf, i), true
}

// Rank returns how many keys are below key, in O(log n) time. If key is present,
// that is its position for [Map.At].
func (m *Map[K, V]) Rank(key K) int {
	var buf scratch
	p, _ := m.tree.locate(m.tree.borrow(&key, &buf), &key)
	return p.rank
}

// Min returns the entry with the lowest key, or false if m is empty.
func (m *Map[K, V]) Min() (K, V, bool) { return m.At(0) }

// Max returns the entry with the highest key, or false if m is empty.
func (m *Map[K, V]) Max() (K, V, bool) { return m.At(m.Len() - 1) }

// PopMin removes and returns the entry with the lowest key, or returns false if m is empty.
func (m *Map[K, V]) PopMin() (K, V, bool) { return m.pop(0) }

// PopMax removes and returns the entry with the highest key, or returns false if m is empty.
func (m *Map[K, V]) PopMax() (K, V, bool) { return m.pop(m.Len() - 1) }

func (m *Map[K, V]) pop(i int) (K, V, bool) {
	key, value, ok := m.At(i)
	if ok {
		m.tree.deleteRanks(i, i+1)
	}
	return key, value, ok
}

// Floor returns the last entry whose key is at most key, if there is one.
func (m *Map[K, V]) Floor(key K) (K, V, bool) { return m.nearest(key, descending, inclusive) }

// Ceiling returns the first entry whose key is at least key, if there is one.
func (m *Map[K, V]) Ceiling(key K) (K, V, bool) { return m.nearest(key, ascending, inclusive) }

// Lower returns the last entry whose key is strictly below key, if there is one.
func (m *Map[K, V]) Lower(key K) (K, V, bool) { return m.nearest(key, descending, exclusive) }

// Higher returns the first entry whose key is strictly above key, if there is one.
func (m *Map[K, V]) Higher(key K) (K, V, bool) { return m.nearest(key, ascending, exclusive) }

func (m *Map[K, V]) nearest(key K, dir direction, orEqual bool) (K, V, bool) {
	var buf scratch
	return m.entry(m.tree.nearest(m.tree.borrow(&key, &buf), &key, dir, orEqual))
}

func (m *Map[K, V]) entry(at position[K, V]) (key K, value V, ok bool) {
	if at.leaf == nil {
		return key, value, false
	}
	return m.tree.keyAt(at.leaf, at.i), *at.leaf.value(at.i), true
}
