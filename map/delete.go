package sortedmap

const (
	// A node with fewer entries than this is merged with a neighbor or takes some from it.
	minEntries = capacity / 3
	// A merge leaves room, or the next insertion would have to split the node again.
	maxMerged = capacity * 3 / 4
)

func (t *tree[K, V]) delete(k key, whole *K) (old V, deleted bool) {
	if t.root == nil {
		return old, false
	}
	t.version++
	var p path[K, V]
	n := t.mutable(&t.root)
	for range t.height {
		n = t.descend(&p, n, route(t.search(n, k, whole)))
	}
	i, found := t.find(n, k, whole)
	if found {
		old = *n.value(i)
		n.remove(i, i+1)
		t.repair(&p, 1)
	}
	return old, found
}

// deleteRanks removes the entries with from <= rank < to, which must exist.
func (t *tree[K, V]) deleteRanks(from, to int) {
	if to-from == t.len {
		t.clear()
		return
	}
	for from < to {
		t.version++
		var p path[K, V]
		removed := t.removeSubtrees(&p, from, to)
		t.repair(&p, removed)
		to -= removed
	}
}

// removeSubtrees removes the highest run of whole children or entries that it
// finds between the ranks from and to. It returns how many entries that was, and
// records the path to the one node that it changed. That node is not left empty,
// as it would then have been removed whole.
func (t *tree[K, V]) removeSubtrees(p *path[K, V], from, to int) (removed int) {
	n := t.mutable(&t.root)
	for !n.isLeaf() {
		sizes := n.branch.counts.child[:n.len]
		i, within := n.branch.counts.find(from)
		from, to = within, to-(from-within) // now relative to child i
		first, room := i, to
		if within > 0 {
			first, room = i+1, to-sizes[i]
		}
		end := first
		for ; end < n.len && removed+sizes[end] <= room; end++ {
			removed += sizes[end]
		}
		if removed > 0 {
			n.remove(first, end)
			return removed
		}
		n = t.descend(p, n, i)
	}
	to = min(to, n.len)
	n.remove(from, to)
	return to - from
}

// repair restores the tree's invariants after entries were removed at the end of p.
func (t *tree[K, V]) repair(p *path[K, V], removed int) {
	t.len -= removed
	t.tail = nil
	for depth := p.len - 1; depth >= 0; depth-- {
		n, i := p.steps[depth].node, p.steps[depth].child
		n.branch.counts.add(i, -removed)
		if n.branch.children[i].len < minEntries {
			t.rebalance(n, max(i-1, 0))
		}
	}
	switch {
	case t.len == 0:
		t.root = nil
	case t.height > 0 && t.root.len == 1:
		t.root = t.root.branch.children[0]
		t.height--
	}
}

// rebalance merges the children i and i+1 of n, or redistributes their entries.
func (t *tree[K, V]) rebalance(n *node[K, V], i int) {
	children := &n.branch.children
	if children[i].len+children[i+1].len > maxMerged {
		t.redistribute(n, i)
		return
	}
	left, right := t.mutable(&children[i]), t.mutable(&children[i+1])
	t.move(right, left, 0, right.len, left.len)
	n.branch.counts.set(i, left.size())
	n.remove(i+1, i+2)
}
