package sortedmap

import (
	"iter"
	"strings"
)

// All returns the entries in ascending order of key.
//
// The loop may change m in any way. Each step moves to the next key that m holds
// at that moment: an entry that is set ahead of the loop is reached, one that is
// deleted is not, and no key comes twice. The same goes for every other iterator.
func (m *Map[K, V]) All() iter.Seq2[K, V] { return m.tree.scan(span[K]{dir: ascending}) }

// entries is All for the methods that encode or print. The compiler would copy
// the loop into each, for every type of Map, and they would gain nothing.
//
//go:noinline
func (m *Map[K, V]) entries() iter.Seq2[K, V] { return m.All() }

// boxed is entries for code that need not be compiled again for every type of Map.
//
//go:noinline
func (m *Map[K, V]) boxed() iter.Seq2[any, any] {
	return func(yield func(key, value any) bool) {
		m.entries()(func(key K, value V) bool { return yield(key, value) })
	}
}

// Backward returns the entries in descending order of key.
func (m *Map[K, V]) Backward() iter.Seq2[K, V] { return m.tree.scan(span[K]{dir: descending}) }

// Keys returns the keys in ascending order.
func (m *Map[K, V]) Keys() iter.Seq[K] {
	return func(yield func(K) bool) {
		m.All()(func(key K, _ V) bool { return yield(key) })
	}
}

// Values returns the values in ascending order of their keys.
func (m *Map[K, V]) Values() iter.Seq[V] {
	return func(yield func(V) bool) {
		m.tree.scan(span[K]{dir: ascending, valuesOnly: true})(func(_ K, value V) bool { return yield(value) })
	}
}

// From returns the entries with lo <= key, in ascending order.
func (m *Map[K, V]) From(lo K) iter.Seq2[K, V] {
	return m.tree.scan(span[K]{dir: ascending, start: m.tree.newBound(lo)})
}

// BackwardFrom returns the entries with key <= hi, in descending order.
func (m *Map[K, V]) BackwardFrom(hi K) iter.Seq2[K, V] {
	return m.tree.scan(span[K]{dir: descending, start: m.tree.newBound(hi)})
}

// Range returns the entries with lo <= key < hi, in ascending order.
func (m *Map[K, V]) Range(lo, hi K) iter.Seq2[K, V] {
	return m.tree.scan(span[K]{dir: ascending, start: m.tree.newBound(lo), end: m.tree.newBound(hi)})
}

// Prefix returns the entries of m whose keys begin with prefix, in ascending order.
func Prefix[K ~string | ~[]byte, V any](m *Map[K, V], prefix K) iter.Seq2[K, V] {
	text := string(prefix)
	if !m.tree.keyCodec().IsRaw() {
		// K marshals itself, so keys with one prefix may lie anywhere.
		return func(yield func(K, V) bool) {
			m.entries()(func(key K, value V) bool { return !strings.HasPrefix(string(key), text) || yield(key, value) })
		}
	}
	// The first key past them all is the prefix with its last byte that can grow, grown.
	for i := len(text) - 1; i >= 0; i-- {
		if text[i] < 0xff {
			return m.Range(prefix, K(append([]byte(text[:i]), text[i]+1)))
		}
	}
	return m.From(prefix)
}

// Insert sets each key and value of seq in turn, as [maps.Insert] does. It is
// fastest when the keys ascend.
func (m *Map[K, V]) Insert(seq iter.Seq2[K, V]) {
	for key, value := range seq {
		m.Set(key, value)
	}
}
