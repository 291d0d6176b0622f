package sortedmap

import "github.com/larder/larder/internal/prefetch"

// A tree is a B+tree whose nodes may be shared with its clones. Leaves are not
// linked to each other, since a shared leaf has other neighbors in each clone.
type tree[V any] struct {
	root     *node[V] // nil if the tree is empty
	len      int
	words    bool    // whether keys are words or texts
	searched uintptr // searchedSize, which is too slow to ask at each node
	owner    *owner  // marks the nodes that may be changed in place
	version  uint64  // changes with the tree, which tells iterators to find their place again
}

// An owner is a copy-on-write token: a tree may change a node in place only if
// both hold the same one. It is not empty, so that each has its own address.
type owner struct{ _ byte }

const (
	// A node with fewer entries than this is merged with a neighbor or takes entries from it.
	minEntries = capacity / 3
	// A full node gives entries to a neighbor with this much room, and splits only
	// if there is none. That leaves nodes about 4/5 full instead of 2/3.
	minRoom = 8
	// A tree of fewer entries stays in the processor's cache, and prefetching only costs.
	minPrefetch = 1 << 16
)

func (t *tree[V]) clone() tree[V] {
	c := *t
	t.owner, c.owner = new(owner), new(owner)
	return c
}

// replace gives t the entries of with, which must not be used again.
func (t *tree[V]) replace(with tree[V]) {
	with.version = t.version + 1
	*t = with
}

// mutable returns *link, after replacing it with a copy if it is shared.
func (t *tree[V]) mutable(link **node[V]) *node[V] {
	if (*link).owner != t.owner {
		*link = (*link).clone(t.owner)
	}
	return *link
}

// enter returns the link to child i of n, which is about to be searched.
func (t *tree[V]) enter(n *node[V], i int) **node[V] {
	t.prefetch(n.children[i])
	return &n.children[i]
}

// prefetch loads the cache lines that a search of n needs in parallel. Reading a
// field of n would stall on the first of them, so it relies on allocate's layout.
func (t *tree[V]) prefetch(n *node[V]) {
	if t.len >= minPrefetch {
		prefetch.Span(n, t.searched)
	}
}

func (t *tree[V]) getText(text string) (value V, ok bool) {
	if t.root == nil {
		return value, false
	}
	n := t.leaf(key{text: text})
	// Fetching the value first overlaps its cache miss with that of the text.
	i := closest(n.codes[:n.len], text)
	if candidate := n.values[i]; n.texts[i] == text {
		return candidate, true
	}
	return value, false
}

func (t *tree[V]) getWord(word uint64) (value V, ok bool) {
	for n := t.root; n != nil; {
		i := rank(&n.codes, word)
		found := i < n.len && n.codes[i] == word
		switch {
		case found && n.isLeaf():
			return n.values[i], true
		case found:
			n = *t.enter(n, i)
		case i == 0 || n.isLeaf():
			return value, false
		default:
			n = *t.enter(n, i-1)
		}
	}
	return value, false
}

// set splits full nodes on the way down, so that it never has to go back up.
func (t *tree[V]) set(k key, value V) (old V, replaced bool) {
	t.version++
	switch {
	case t.root == nil:
		t.root, t.searched = newNode[V](t.owner, true, t.words), searchedSize[V](t.words)
	case t.root.len == capacity:
		root := newNode[V](t.owner, false, t.words)
		root.insertChild(0, t.root.key(0), t.root)
		t.root = root
	}
	n := t.mutable(&t.root)
	for !n.isLeaf() {
		i, found := n.search(k)
		if !found && i == 0 {
			n.setKey(0, k) // a new lower bound
		} else if !found {
			i--
		}
		if child := t.mutable(t.enter(n, i)); child.len < capacity {
			n = child
		} else {
			t.makeRoom(n, i)
			n = t.mutable(&n.children[n.route(k)])
		}
	}
	i, found := n.add(k)
	if found {
		old = n.values[i]
	} else {
		t.len++
	}
	n.values[i] = value
	return old, found
}

// makeRoom frees a slot in the full child i of n. The node n must not be full.
func (t *tree[V]) makeRoom(n *node[V], i int) {
	t.prefetch(n.children[max(i-1, 0)])
	t.prefetch(n.children[min(i+1, n.len-1)])
	switch {
	case i > 0 && n.children[i-1].len <= capacity-minRoom:
		t.redistribute(n, i-1)
	case i+1 < n.len && n.children[i+1].len <= capacity-minRoom:
		t.redistribute(n, i)
	default:
		left := n.children[i]
		right := newNode[V](t.owner, left.isLeaf(), t.words)
		left.moveTo(right, capacity/2, capacity, 0)
		n.insertChild(i+1, separator(left, right), right)
	}
}

// redistribute shares the entries of the children i and i+1 of n equally between them.
func (t *tree[V]) redistribute(n *node[V], i int) {
	left, right := t.mutable(&n.children[i]), t.mutable(&n.children[i+1])
	if half := (left.len + right.len) / 2; left.len > half {
		left.moveTo(right, half, left.len, 0)
	} else {
		right.moveTo(left, 0, half-left.len, left.len)
	}
	n.setKey(i+1, separator(left, right))
}

func (t *tree[V]) delete(k key) (old V, deleted bool) {
	if t.root == nil {
		return old, false
	}
	t.version++
	root := t.mutable(&t.root)
	old, deleted = t.deleteFrom(root, k)
	if deleted {
		t.len--
	}
	switch {
	case root.len == 0:
		t.root = nil
	case root.len == 1 && !root.isLeaf():
		t.root = root.children[0]
	}
	return old, deleted
}

func (t *tree[V]) deleteFrom(n *node[V], k key) (old V, deleted bool) {
	if n.isLeaf() {
		i, found := n.search(k)
		if found {
			old = n.values[i]
			n.remove(i, i+1)
		}
		return old, found
	}
	i := n.route(k)
	child := t.mutable(t.enter(n, i))
	old, deleted = t.deleteFrom(child, k)
	if child.len < minEntries {
		t.rebalance(n, max(i-1, 0))
	}
	return old, deleted
}

// rebalance merges the children i and i+1 of n, or redistributes them if they do not fit.
func (t *tree[V]) rebalance(n *node[V], i int) {
	if n.children[i].len+n.children[i+1].len > capacity {
		t.redistribute(n, i)
		return
	}
	left, right := t.mutable(&n.children[i]), t.mutable(&n.children[i+1])
	right.moveTo(left, 0, right.len, left.len)
	n.remove(i+1, i+2)
}
