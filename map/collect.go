package sortedmap

import (
	"iter"

	"github.com/larder/larder/internal/codec"
)

// Collect returns a new Map with the keys and values of seq. If a key comes more
// than once, its last value counts. Keys that ascend are loaded in bulk, which
// is faster than [Map.Set].
func Collect[K, V any](seq iter.Seq2[K, V]) *Map[K, V] {
	b := &builder[K, V]{}
	t := &b.m.tree
	for whole, value := range seq {
		// The common cases are handled here, without a call.
		leaf := b.leaf
		switch hasRoom := leaf != nil && leaf.len < capacity; {
		case hasRoom && t.kind == codec.Integer && t.codec.IntegerWord(whole) > leaf.codes[leaf.len-1]:
			leaf.codes[leaf.len], leaf.values[leaf.len] = t.codec.IntegerWord(whole), value
		case hasRoom && t.kind == codec.String && t.codec.Text(whole) > t.codec.Text(leaf.entries[leaf.len-1].key),
			hasRoom && t.codec.IsCanonical() && t.codec.Compare(&whole, &leaf.entries[leaf.len-1].key) > 0:
			leaf.entries[leaf.len] = entry[K, V]{value, whole}
		default:
			b.add(whole, value)
			continue
		}
		leaf.len++
	}
	b.finish()
	return &b.m
}

// A builder fills leaves from left to right while the keys ascend, and indexes
// each leaf once. It builds the levels above them at the end, or at the first key
// that is out of order, and from then on passes entries to Set.
type builder[K, V any] struct {
	m      Map[K, V]
	leaf   *node[K, V]   // the one being filled; nil before the first entry and after finish
	leaves []*node[K, V] // those before it
}

func (b *builder[K, V]) add(whole K, value V) {
	t := &b.m.tree
	if t.codec == nil {
		t.init()
		b.leaf = t.newNode(true)
	}
	var buf scratch
	k := t.borrow(&whole, &buf)
	if b.leaf == nil || b.leaf.len > 0 && !t.isAfter(b.leaf, k, &whole) {
		b.finish()
		t.set(k, &whole, value)
		return
	}
	if b.leaf.len == capacity {
		t.indexTexts(b.leaf)
		b.leaves = append(b.leaves, b.leaf)
		b.leaf = t.newNode(true)
	}
	t.putKey(b.leaf, b.leaf.len, k, &whole)
	*b.leaf.value(b.leaf.len) = value
	b.leaf.len++
}

// finish makes a tree of the leaves, unless it has already.
func (b *builder[K, V]) finish() {
	if b.leaf == nil {
		return
	}
	t := &b.m.tree
	t.indexTexts(b.leaf)
	t.root = b.leaf
	if len(b.leaves) > 0 {
		level := append(b.leaves, b.leaf)
		for ; len(level) > 1; t.height++ {
			level = t.parentsOf(level)
		}
		t.root = level[0]
	}
	t.len = t.root.size()
	b.leaf, b.leaves = nil, nil
}

// parentsOf returns the level above nodes, of which there are at least two.
func (t *tree[K, V]) parentsOf(nodes []*node[K, V]) (parents []*node[K, V]) {
	var parent, previous *node[K, V]
	for i, n := range nodes {
		// The last node gets no parent to itself, so each parent leaves a slot for it.
		if parent == nil || parent.len == capacity-1 && i < len(nodes)-1 {
			parent = t.newNode(false)
			parents = append(parents, parent)
		}
		parent.insertChild(parent.len, t.separator(previous, n), n)
		previous = n
	}
	return parents
}
