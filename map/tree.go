package sortedmap

import (
	"reflect"

	"github.com/larder/larder/internal/codec"
)

// A tree is a B+tree whose nodes may be shared with its clones. Leaves are not
// linked to each other, since a shared leaf has other neighbors in each clone.
//
// Every node has at least minEntries, except the last on each level, and an inner
// node has at least two.
type tree[K, V any] struct {
	root    *node[K, V] // nil if the tree is empty
	len     int
	height  int    // the number of levels above the leaves
	version uint64 // changes with the tree, which tells iterators to find their place again
	owner   *owner // marks the nodes that may be changed in place

	// tail is the last leaf if the latest change was to append to it, and otherwise
	// nil. It and all nodes above it may then be changed in place.
	tail *node[K, V]

	inexact bool // some keys may be under the encodings that legacy.go describes

	// These are set with the first entry.
	codec  *codec.Key[K]
	kind   codec.Kind
	layout leafLayout
}

// An owner is a copy-on-write token: a tree may change a node in place only if
// both hold the same one. It is not empty, so that each has its own address.
type owner struct{ _ byte }

func (t *tree[K, V]) init() {
	t.codec = t.keyCodec()
	t.kind = t.codec.Kind()
	t.layout = newLeafLayout(t.kind, reflect.TypeFor[node[K, V]](), reflect.TypeFor[entry[K, V]](), reflect.TypeFor[V]())
}

func (t *tree[K, V]) clone() tree[K, V] {
	t.tail = nil
	c := *t
	t.owner, c.owner = new(owner), new(owner)
	return c
}

// replace gives t the entries of with, which must not be used again.
func (t *tree[K, V]) replace(with tree[K, V]) {
	with.version = t.version + 1
	*t = with
}

func (t *tree[K, V]) clear() {
	t.root, t.tail, t.len, t.height = nil, nil, 0, 0
	t.version++
}

func (t *tree[K, V]) newNode(leaf bool) *node[K, V] {
	type none = struct{}
	switch {
	case !leaf && t.hasWords():
		n, b, _ := allocate[K, V, branch[K, V], none](t.owner)
		n.branch = b
		return n
	case !leaf:
		n, b, texts := allocate[K, V, branch[K, V], [capacity]string](t.owner)
		n.branch, n.texts = b, texts[:]
		return n
	case t.hasWords():
		n, values, _ := allocate[K, V, [capacity]V, none](t.owner)
		n.values = values[:]
		return n
	case t.kind == codec.Opaque:
		n, values, texts := allocate[K, V, [capacity]V, [capacity]string](t.owner)
		n.values, n.texts = values[:], texts[:]
		return n
	}
	n, entries, _ := allocate[K, V, [capacity]entry[K, V], none](t.owner)
	n.entries = entries[:]
	return n
}

// newFirstLeaf returns a leaf with room for firstCapacity entries. It is only ever
// the root, and is replaced by a whole leaf when it is full.
func (t *tree[K, V]) newFirstLeaf() *node[K, V] {
	n := &node[K, V]{owner: t.owner, index: index{codes: noCodes}}
	switch t.kind {
	case codec.Integer, codec.Float:
		n.values = make([]V, firstCapacity)
	case codec.Opaque:
		n.values, n.texts = make([]V, firstCapacity), make([]string, firstCapacity)
	default:
		n.entries = make([]entry[K, V], firstCapacity)
	}
	return n
}

// mutable returns *link, after replacing it with a copy if it is shared.
func (t *tree[K, V]) mutable(link **node[K, V]) *node[K, V] {
	if (*link).owner != t.owner {
		t.replaceWithCopy(link)
	}
	return *link
}

func (t *tree[K, V]) replaceWithCopy(link **node[K, V]) {
	n := *link
	c := t.newNode(n.isLeaf())
	c.len, c.prefix = n.len, n.prefix
	n.copyTo(c, 0, n.len, 0)
	*link = c
}

// maxHeight is more levels than memory can hold: minEntries^8 is above 10^12.
const maxHeight = 8

// A path is the way from the root to a node, all of it mutable.
type path[K, V any] struct {
	len   int
	steps [maxHeight]struct {
		node  *node[K, V]
		child int
	}
}

// descend extends p to child i of n, and returns that child.
func (t *tree[K, V]) descend(p *path[K, V], n *node[K, V], i int) *node[K, V] {
	p.steps[p.len].node, p.steps[p.len].child = n, i
	p.len++
	t.prefetch(n.branch.children[i])
	return t.mutable(&n.branch.children[i])
}
