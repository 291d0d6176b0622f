package sortedmap

import "strings"

func (t *tree[K, V]) set(k key, whole *K, value V) (old V, replaced bool) {
	t.version++
	appending := t.tail != nil && t.isAfter(t.tail, k, whole)
	if appending && !t.tail.isFull() {
		t.append(k, whole, value)
		return old, false
	}
	t.tail = nil
	var p path[K, V]
	leaf := t.leafWithRoom(&p, k, whole, appending)
	i, found := t.search(leaf, k, whole)
	if found {
		slot := leaf.value(i)
		old, *slot = *slot, value
		return old, true
	}
	last := i == leaf.len
	t.insertKey(leaf, i, k, whole)
	*leaf.value(i) = value
	t.len++
	for _, s := range p.steps[:p.len] {
		s.node.branch.counts.add(s.child, 1)
		last = last && s.child == s.node.len-1
	}
	if last {
		t.tail = leaf
	}
	return old, false
}

// append adds an entry at the end of t.tail, with no search.
func (t *tree[K, V]) append(k key, whole *K, value V) {
	leaf, i := t.tail, t.tail.len
	if t.hasWords() {
		leaf.codes[i] = k.word
		leaf.len++
	} else {
		t.insertKey(leaf, i, k, whole)
	}
	*leaf.value(i) = value
	t.len++
	for n := t.root; n != leaf; n = n.branch.children[n.len-1] {
		n.branch.counts.add(n.len-1, 1)
	}
}

// leafWithRoom returns the leaf for k and records the path to it. It splits full
// nodes on the way down, so that it never has to go back up.
func (t *tree[K, V]) leafWithRoom(p *path[K, V], k key, whole *K, appending bool) *node[K, V] {
	switch {
	case t.root == nil:
		t.root = t.newFirstLeaf()
	case t.root.len == firstCapacity && t.root.isFull():
		t.replaceWithCopy(&t.root)
	case t.root.len == capacity:
		root := t.newNode(false)
		root.insertChild(0, t.separator(nil, t.root), t.root)
		t.root = root
		t.height++
	}
	n := t.mutable(&t.root)
	for range t.height {
		i, found := t.search(n, k, whole)
		if i == 0 && !found {
			n.setSeparator(0, key{k.word, t.keep(k, whole)}) // a new lower bound
		}
		i = route(i, found)
		child := t.descend(p, n, i)
		if child.len == capacity {
			t.makeRoom(n, i, appending)
			p.len--
			child = t.descend(p, n, route(t.search(n, k, whole)))
		}
		n = child
	}
	return n
}

// A full node of words gives entries to a neighbor with this much room, and splits
// only if there is none. That leaves nodes about 4/5 full instead of 2/3. For other
// keys it would cost too much, as each move may change both prefixes.
const minRoom = 16

// makeRoom frees a slot in the full child i of n. Both are mutable, and n is not full.
func (t *tree[K, V]) makeRoom(n *node[K, V], i int, appending bool) {
	children := &n.branch.children
	switch {
	case appending:
		t.split(n, i, capacity-2) // keys that come in order leave full nodes behind
	case t.hasWords() && i > 0 && children[i-1].len <= capacity-minRoom:
		t.redistribute(n, i-1)
	case t.hasWords() && i+1 < n.len && children[i+1].len <= capacity-minRoom:
		t.redistribute(n, i)
	case t.hasWords():
		t.split(n, i, capacity/2)
	default:
		t.split(n, i, children[i].widestGap())
	}
}

// split moves the entries of child i of n, from at on, to a new child.
func (t *tree[K, V]) split(n *node[K, V], i, at int) {
	left := n.branch.children[i]
	right := t.newNode(left.isLeaf())
	right.prefix = left.prefix
	t.move(left, right, at, left.len, 0)
	n.branch.counts.set(i, left.size())
	n.insertChild(i+1, t.separator(left, right), right)
}

// redistribute shares the entries of the children i and i+1 of n equally between them.
func (t *tree[K, V]) redistribute(n *node[K, V], i int) {
	left, right := t.mutable(&n.branch.children[i]), t.mutable(&n.branch.children[i+1])
	if half := (left.len + right.len) / 2; left.len > half {
		t.move(left, right, half, left.len, 0)
	} else {
		t.move(right, left, 0, half-left.len, left.len)
	}
	n.setSeparator(i+1, t.separator(left, right))
	n.branch.counts.set(i, left.size())
	n.branch.counts.set(i+1, right.size())
}

// move moves the entries [from, to) of src into its neighbor dst, at at.
func (t *tree[K, V]) move(src, dst *node[K, V], from, to, at int) {
	shared := commonPrefix(src.prefix, dst.prefix)
	src.shortenPrefix(shared)
	dst.shortenPrefix(shared)
	dst.open(at, to-from)
	src.copyTo(dst, from, to, at)
	src.remove(from, to)
	if src.wastesHeads() {
		t.indexTexts(src)
	}
	if dst.wastesHeads() {
		t.indexTexts(dst)
	}
	if !src.isLeaf() && src.texts != nil {
		packTexts(src.texts[:src.len])
		packTexts(dst.texts[:dst.len])
	}
}

// packTexts moves the separators of an inner node next to each other in memory.
func packTexts(texts []string) {
	all := strings.Join(texts, "")
	for i, text := range texts {
		texts[i], all = all[:len(text)], all[len(text):]
	}
}
