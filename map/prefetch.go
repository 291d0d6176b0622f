package sortedmap

import (
	"reflect"

	"github.com/larder/larder/internal/codec"
	"github.com/larder/larder/internal/prefetch"
)

// In a large tree most of the time goes to cache misses. The methods in this file
// start together those that would otherwise follow one another.

// A tree of fewer entries stays in the processor's cache, and prefetching only costs.
const minPrefetch = 1 << 16

// headerSize covers the fields of a node that come before its codes.
const headerSize = 112

func (t *tree[K, V]) isLarge() bool { return t.len >= minPrefetch }

// A leafLayout says where allocate puts the arrays of a leaf. To read that from the
// leaf would be to wait for a miss first.
type leafLayout struct {
	items    array   // entries or values
	keys     array   // codes or texts, if the items lack the keys
	searched uintptr // how many bytes at the start of a node a search may need
}

type array struct{ offset, elemSize uintptr }

func newLeafLayout(kind codec.Kind, node, entry, value reflect.Type) leafLayout {
	l := leafLayout{items: array{node.Size(), value.Size()}, searched: node.Size()}
	switch kind {
	case codec.Integer, codec.Float:
		const codeSize = 8
		l.keys = array{node.Size() - capacity*codeSize, codeSize}
		if value.Size() <= codeSize {
			l.searched += capacity * value.Size()
		}
	case codec.Opaque:
		l.keys = array{node.Size() + capacity*value.Size(), reflect.TypeFor[string]().Size()}
	default:
		l.items.elemSize = entry.Size()
	}
	return l
}

// prefetch is for a node that is about to be searched.
func (t *tree[K, V]) prefetch(n *node[K, V]) {
	if t.isLarge() {
		prefetch.Span(n, 0, t.layout.searched)
	}
}

// prefetchAhead is for an iterator that has come to the leaf with this rank. A leaf
// takes less time to visit than to fetch, so it asks for one some way ahead.
func (t *tree[K, V]) prefetchAhead(rank int, dir direction) {
	const distance = 3 // in leaves
	parent, rank := t.root.descendTo(rank, t.height-1)
	i, _ := parent.branch.counts.find(rank)
	i += distance * int(dir)
	if uint(i) < uint(parent.len) {
		leaf := parent.branch.children[i]
		prefetch.Span(leaf, 0, headerSize)
		t.prefetchEntries(leaf, 0, parent.branch.counts.child[i])
	}
}

// prefetchEntries is for count entries of a leaf, from i on.
func (t *tree[K, V]) prefetchEntries(leaf *node[K, V], i, count int) {
	const enough = 2048 // bytes, after which the processor's own prefetcher keeps up
	for _, a := range [...]array{t.layout.keys, t.layout.items} {
		if size := uintptr(count) * a.elemSize; size > 0 {
			prefetch.Span(leaf, a.offset+uintptr(i)*a.elemSize, min(size, enough))
		}
	}
}

// prefetchTies is for the rest of a search of n, which is among the entries [lo, hi).
// To prefetch their texts as well gains nothing.
func (t *tree[K, V]) prefetchTies(n *node[K, V], lo, hi int) {
	prefetch.Start(n.prefix)
	if n.isLeaf() {
		t.prefetchEntries(n, lo, n.len-lo) // an insertion will move them all
	} else {
		prefetch.Slice(n.branch.children[max(lo-1, 0):hi])
	}
}
