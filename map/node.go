package sortedmap

import (
	"reflect"
	"strings"
)

// capacity makes a leaf of 8-byte values fill the allocator's 1 KiB size class.
const capacity = 60

// A node holds len entries in key order: values in a leaf, children otherwise.
// Every key under child i is at least key i and below key i+1.
type node[V any] struct {
	owner    *owner
	values   *[capacity]V
	children *[capacity]*node[V]
	index
}

func newNode[V any](o *owner, leaf, words bool) (n *node[V]) {
	if leaf {
		var values *[capacity]V
		n, values = allocate[V, V](words)
		n.values = values
	} else {
		var children *[capacity]*node[V]
		n, children = allocate[V, *node[V]](words)
		n.children = children
	}
	n.owner = o
	for i := range n.codes {
		n.codes[i] = unused
	}
	return n
}

// allocate returns a node in one piece with its arrays, so that they mostly
// share a page: a miss in the TLB costs as much as one in the cache.
func allocate[V, Item any](words bool) (*node[V], *[capacity]Item) {
	if words {
		whole := new(struct {
			node  node[V]
			items [capacity]Item
		})
		return &whole.node, &whole.items
	}
	whole := new(struct {
		node  node[V]
		texts [capacity]string
		items [capacity]Item
	})
	whole.node.texts = &whole.texts
	return &whole.node, &whole.items
}

// searchedSize returns how much of what allocate returns is worth fetching for a
// search: the node, and then its texts, or its items unless those are large.
func searchedSize[V any](words bool) uintptr {
	size := reflect.TypeFor[node[V]]().Size()
	switch values := reflect.TypeFor[[capacity]V]().Size(); {
	case !words:
		size += reflect.TypeFor[[capacity]string]().Size()
	case values <= 16*capacity:
		size += values
	}
	return size
}

func (n *node[V]) isLeaf() bool { return n.children == nil }

func (n *node[V]) clone(o *owner) *node[V] {
	c := newNode[V](o, n.isLeaf(), n.texts == nil)
	c.len = n.len
	n.copyTo(c, 0, n.len, 0)
	return c
}

// copyTo copies the entries [from, to) to dst, which may be n, starting at at.
func (n *node[V]) copyTo(dst *node[V], from, to, at int) {
	copy(dst.codes[at:], n.codes[from:to])
	if n.texts != nil {
		copy(dst.texts[at:], n.texts[from:to])
	}
	if n.isLeaf() {
		copy(dst.values[at:], n.values[from:to])
	} else {
		copy(dst.children[at:], n.children[from:to])
	}
}

// open makes a gap of count entries at i.
func (n *node[V]) open(i, count int) {
	n.copyTo(n, i, n.len, i+count)
	n.len += count
}

// add returns the place of k in the leaf n, where it inserts k if need be. The
// caller sets the value.
func (n *node[V]) add(k key) (i int, found bool) {
	if n.texts == nil {
		i, found = n.search(k)
		if !found {
			n.open(i, 1)
			n.codes[i] = k.word
		}
		return i, found
	}
	i, found, g := n.searchText(k.text)
	if !found {
		n.open(i, 1)
		n.texts[i], n.codes[g.forkAt] = k.text, g.fork
	}
	return i, found
}

func (n *node[V]) insertChild(i int, k key, child *node[V]) {
	n.open(i, 1)
	n.setKey(i, k)
	n.children[i] = child
}

// remove drops the entries [from, to), and lets go of what they pointed to.
func (n *node[V]) remove(from, to int) {
	n.copyTo(n, to, n.len, from)
	end := n.len - (to - from)
	if n.isLeaf() {
		clear(n.values[end:n.len])
	} else {
		clear(n.children[end:n.len])
	}
	n.truncate(end)
	n.updateFork(from)
}

// moveTo moves the entries [from, to) into the neighbor dst, at at.
func (n *node[V]) moveTo(dst *node[V], from, to, at int) {
	dst.open(at, to-from)
	n.copyTo(dst, from, to, at)
	dst.updateFork(at)
	dst.updateFork(at + to - from)
	n.remove(from, to)
	if !n.isLeaf() && n.texts != nil {
		n.packSeparators()
		dst.packSeparators()
	}
}

// packSeparators moves the separators of an inner node next to each other in memory.
func (n *node[V]) packSeparators() {
	all := strings.Join(n.texts[:n.len], "")
	for i, text := range n.texts[:n.len] {
		n.texts[i], all = all[:len(text)], all[len(text):]
	}
}

// separator returns a key above all those under left, and at most those under right.
func separator[V any](left, right *node[V]) key {
	k := right.key(0)
	if right.isLeaf() && right.texts != nil {
		// A short copy lies near the other separators, and keeps no deleted key alive.
		k.text = strings.Clone(k.text[:commonPrefix(left.texts[left.len-1], k.text)+1])
	}
	return k
}
