package sortedmap

import (
	"iter"

	"github.com/larder/larder/internal/codec"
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
	keys *codec.Key[K] // set when the first entry is
	tree tree[V]
}

// codec does not set m.keys, so that reading a Map never writes to it.
func (m *Map[K, V]) codec() *codec.Key[K] {
	if m.keys != nil {
		return m.keys
	}
	return orPanic(codec.NewKey[K]())
}

// scratchSize is the longest encoding of a key that a look-up keeps on the stack.
const scratchSize = 128

// borrow returns the tree's form of *k, which is valid while k and scratch are.
func borrow[K any](c *codec.Key[K], k *K, scratch *[scratchSize]byte) key {
	if c.IsWord() {
		return key{word: c.Word(*k)}
	}
	return key{text: orPanic(c.Borrow(scratch[:], k))}
}

// encode returns the tree's form of k, to be kept.
func encode[K any](c *codec.Key[K], k K) key {
	if c.IsWord() {
		return key{word: c.Word(k)}
	}
	return key{text: orPanic(c.String(k))}
}

func (m *Map[K, V]) decode(k key) K {
	if m.tree.words {
		return m.keys.FromWord(k.word)
	}
	return orPanic(m.keys.FromString(k.text))
}

// Len returns the number of entries.
func (m *Map[K, V]) Len() int { return m.tree.len }

// Get returns the value of key, and whether there is one.
func (m *Map[K, V]) Get(key K) (V, bool) {
	if m.tree.words {
		return m.tree.getWord(m.keys.Word(key))
	}
	var scratch [scratchSize]byte
	return m.tree.getText(borrow(m.codec(), &key, &scratch).text)
}

// Set makes value the value of key. It returns the value that it replaced, if any.
func (m *Map[K, V]) Set(key K, value V) (old V, replaced bool) {
	if m.keys == nil {
		m.keys = m.codec()
		m.tree.words = m.keys.IsWord()
	}
	return m.tree.set(encode(m.keys, key), value)
}

// Delete removes key. It returns the value that key had, if any.
func (m *Map[K, V]) Delete(key K) (old V, deleted bool) {
	var scratch [scratchSize]byte
	return m.tree.delete(borrow(m.codec(), &key, &scratch))
}

// Clear removes every entry.
func (m *Map[K, V]) Clear() { m.tree.replace(tree[V]{words: m.tree.words}) }

// Clone returns a copy of m in constant time. The two share their memory until
// one of them changes, which then copies the few nodes that it writes to. They
// may be used by different goroutines. Values are copied as by assignment.
func (m *Map[K, V]) Clone() *Map[K, V] { return &Map[K, V]{m.keys, m.tree.clone()} }

// Min returns the entry with the lowest key, or false if m is empty.
func (m *Map[K, V]) Min() (K, V, bool) { return m.entry(m.tree.root.first()) }

// Max returns the entry with the highest key, or false if m is empty.
func (m *Map[K, V]) Max() (K, V, bool) { return m.entry(m.tree.root.last()) }

// Floor returns the last entry whose key is at most key, if there is one.
func (m *Map[K, V]) Floor(key K) (K, V, bool) {
	var scratch [scratchSize]byte
	return m.entry(m.tree.before(borrow(m.codec(), &key, &scratch), inclusive))
}

// Ceiling returns the first entry whose key is at least key, if there is one.
func (m *Map[K, V]) Ceiling(key K) (K, V, bool) {
	var scratch [scratchSize]byte
	return m.entry(m.tree.after(borrow(m.codec(), &key, &scratch), inclusive))
}

func (m *Map[K, V]) entry(at position[V]) (key K, value V, ok bool) {
	if at.leaf == nil {
		return key, value, false
	}
	return m.decode(at.key()), at.value(), true
}

// All returns the entries in ascending order of key.
//
// The loop may change m in any way. Each step moves to the next key that m holds
// at that moment: an entry that is set ahead of the loop is reached, one that is
// deleted is not, and no key comes twice. The same goes for every other iterator.
func (m *Map[K, V]) All() iter.Seq2[K, V] {
	return func(yield func(K, V) bool) {
		m.tree.ascend(m.tree.root.first(), func(k key, v V) bool { return yield(m.decode(k), v) })
	}
}

// Backward returns the entries in descending order of key.
func (m *Map[K, V]) Backward() iter.Seq2[K, V] {
	return func(yield func(K, V) bool) {
		m.tree.descend(m.tree.root.last(), func(k key, v V) bool { return yield(m.decode(k), v) })
	}
}

// Keys returns the keys in ascending order.
func (m *Map[K, V]) Keys() iter.Seq[K] {
	return func(yield func(K) bool) {
		m.tree.ascend(m.tree.root.first(), func(k key, _ V) bool { return yield(m.decode(k)) })
	}
}

// Values returns the values in ascending order of their keys.
func (m *Map[K, V]) Values() iter.Seq[V] {
	return func(yield func(V) bool) {
		m.tree.ascend(m.tree.root.first(), func(_ key, v V) bool { return yield(v) })
	}
}

// From returns the entries with lo <= key, in ascending order.
func (m *Map[K, V]) From(lo K) iter.Seq2[K, V] {
	start := encode(m.codec(), lo)
	return func(yield func(K, V) bool) {
		m.tree.ascend(m.tree.after(start, inclusive), func(k key, v V) bool { return yield(m.decode(k), v) })
	}
}

// Range returns the entries with lo <= key < hi, in ascending order.
func (m *Map[K, V]) Range(lo, hi K) iter.Seq2[K, V] {
	start, end := encode(m.codec(), lo), encode(m.codec(), hi)
	return func(yield func(K, V) bool) {
		m.tree.ascend(m.tree.after(start, inclusive), func(k key, v V) bool {
			return k.less(end) && yield(m.decode(k), v)
		})
	}
}
