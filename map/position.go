package sortedmap

// A position is an entry of a tree, or none if leaf is nil. It is valid until
// the tree's version changes.
type position[V any] struct {
	leaf *node[V]
	i    int
}

func (p position[V]) key() key { return p.leaf.key(p.i) }
func (p position[V]) value() V { return p.leaf.values[p.i] }

// Whether a search may return the key that it starts from.
const inclusive, exclusive = true, false

// first returns the lowest entry under n, which may be nil.
func (n *node[V]) first() position[V] {
	for n != nil && !n.isLeaf() {
		n = n.children[0]
	}
	return position[V]{n, 0}
}

// last returns the highest entry under n, which may be nil.
func (n *node[V]) last() position[V] {
	if n == nil {
		return position[V]{}
	}
	for !n.isLeaf() {
		n = n.children[n.len-1]
	}
	return position[V]{n, n.len - 1}
}

// leaf returns the leaf in which k would be.
func (t *tree[V]) leaf(k key) *node[V] {
	n := t.root
	for !n.isLeaf() {
		n = *t.enter(n, n.route(k))
	}
	return n
}

// The sides of a leaf.
const lower, higher = -1, 1

// sibling returns the subtree on one side of the leaf of k, or nil. It prefetches
// the leaf beyond that, which an iterator wants next.
func (t *tree[V]) sibling(k key, side int) (next *node[V]) {
	for n := t.root; !n.isLeaf(); {
		i := n.route(k)
		if j := i + side; 0 <= j && j < n.len {
			next = n.children[j]
		}
		if j := i + 2*side; 0 <= j && j < n.len && n.children[i].isLeaf() {
			t.prefetch(n.children[j])
		}
		n = n.children[i]
	}
	return next
}

// after returns the first entry above k, or at it if orEqual.
func (t *tree[V]) after(k key, orEqual bool) position[V] {
	if t.root == nil {
		return position[V]{}
	}
	leaf := t.leaf(k)
	i, found := leaf.search(k)
	if found && !orEqual {
		i++
	}
	if i == leaf.len {
		return t.sibling(k, higher).first()
	}
	return position[V]{leaf, i}
}

// before returns the last entry below k, or at it if orEqual.
func (t *tree[V]) before(k key, orEqual bool) position[V] {
	if t.root == nil {
		return position[V]{}
	}
	leaf := t.leaf(k)
	i, found := leaf.search(k)
	if !found || !orEqual {
		i--
	}
	if i < 0 {
		return t.sibling(k, lower).last()
	}
	return position[V]{leaf, i}
}

// ascend yields the entries from at upward. It searches again from the root at
// the end of each leaf, and whenever yield has changed the tree.
func (t *tree[V]) ascend(at position[V], yield func(key, V) bool) {
	for at.leaf != nil {
		k, version := at.key(), t.version
		if !yield(k, at.value()) {
			return
		}
		at.i++
		if t.version != version {
			at = t.after(k, exclusive)
		} else if at.i == at.leaf.len {
			at = t.sibling(k, higher).first()
		}
	}
}

// descend is ascend in the other direction.
func (t *tree[V]) descend(at position[V], yield func(key, V) bool) {
	for at.leaf != nil {
		k, version := at.key(), t.version
		if !yield(k, at.value()) {
			return
		}
		at.i--
		if t.version != version {
			at = t.before(k, exclusive)
		} else if at.i < 0 {
			at = t.sibling(k, lower).last()
		}
	}
}
