package sortedmap

// capacity makes a leaf of numbers with 8-byte values fill the allocator's 2 KiB
// size class. The methods of index and counts assume that it is 120 to 128.
const capacity = 123

// A node holds len entries in key order: values in a leaf, children otherwise.
// Every key under child i is at least key i and below key i+1.
//
// If the keys are words, the index holds them whole. Otherwise they are in keys,
// in a leaf of plain keys, or else in texts.
type node[K, V any] struct {
	owner  *owner
	branch *branch[K, V] // nil in a leaf
	values *[capacity]V
	texts  *[capacity]string
	keys   *[capacity]K
	index
}

type branch[K, V any] struct {
	children [capacity]*node[K, V]
	counts   counts
}

// allocate returns an empty node in one piece with its arrays, so that they mostly
// share a page: a miss in the TLB costs as much as one in the cache.
func allocate[K, V, Items, Keys any](o *owner) (*node[K, V], *Items, *Keys) {
	whole := new(struct {
		node  node[K, V]
		keys  Keys
		items Items
	})
	whole.node.owner = o
	whole.node.codes = noCodes
	return &whole.node, &whole.items, &whole.keys
}

var noCodes = func() (codes [capacity]uint64) {
	for i := range codes {
		codes[i] = unused
	}
	return codes
}()

func (n *node[K, V]) isLeaf() bool { return n.branch == nil }

// size returns the number of entries in or under n.
func (n *node[K, V]) size() int {
	if n.isLeaf() {
		return n.len
	}
	return n.branch.counts.total()
}

// copyTo copies the entries [from, to) to dst, starting at at. The two must have
// the same prefix, and may be one node.
func (n *node[K, V]) copyTo(dst *node[K, V], from, to, at int) {
	copy(dst.codes[at:], n.codes[from:to])
	if n.texts != nil {
		copy(dst.texts[at:], n.texts[from:to])
	}
	if n.keys != nil {
		copy(dst.keys[at:], n.keys[from:to])
	}
	if n.isLeaf() {
		copy(dst.values[at:], n.values[from:to])
		return
	}
	copy(dst.branch.children[at:], n.branch.children[from:to])
	copy(dst.branch.counts.child[at:], n.branch.counts.child[from:to])
	dst.branch.counts.updateSums()
}

// open makes a gap of count entries at i.
func (n *node[K, V]) open(i, count int) {
	if i < n.len {
		n.copyTo(n, i, n.len, i+count)
	}
	n.len += count
}

// remove drops the entries [from, to), and lets go of what they pointed to.
func (n *node[K, V]) remove(from, to int) {
	n.copyTo(n, to, n.len, from)
	end := n.len - (to - from)
	for i := end; i < n.len; i++ {
		n.codes[i] = unused
		if n.texts != nil {
			n.texts[i] = ""
		}
		if n.keys != nil {
			n.keys[i] = *new(K)
		}
		if n.isLeaf() {
			n.values[i] = *new(V)
		} else {
			n.branch.children[i] = nil
			n.branch.counts.set(i, 0)
		}
	}
	n.len = end
}

// setSeparator makes k key i of the inner node n, which keeps its text.
func (n *node[K, V]) setSeparator(i int, k key) {
	if n.texts == nil {
		n.codes[i] = k.word
		return
	}
	if n.len == 1 {
		n.prefix = k.text
	}
	n.cover(k.text)
	n.texts[i], n.codes[i] = k.text, head(k.text, len(n.prefix))
}

func (n *node[K, V]) insertChild(i int, k key, child *node[K, V]) {
	n.open(i, 1)
	n.setSeparator(i, k)
	n.branch.children[i] = child
	n.branch.counts.set(i, child.size())
}
