package sortedmap

const (
	// capacity makes a leaf of numbers with 8-byte values fill the allocator's 2 KiB
	// size class. The methods of index and counts assume that it is 120.
	capacity = 120
	// firstCapacity is that of a tree's first leaf, so that a tiny Map stays small.
	firstCapacity = 8
)

// A node holds len entries in key order: values in a leaf, children otherwise.
// Every key under child i is at least key i and below key i+1.
//
// Which arrays a node has depends on the kind of its keys:
//
//	keys               leaf              inner node
//	numbers            values            branch           (the index holds the keys)
//	strings, plain     entries           branch, texts
//	opaque             values, texts     branch, texts
type node[K, V any] struct {
	owner   *owner
	branch  *branch[K, V] // nil in a leaf
	entries []entry[K, V]
	values  []V
	texts   []string
	index
}

// An entry has its value first, because an empty field at the end would be padded.
type entry[K, V any] struct {
	value V
	key   K
}

type branch[K, V any] struct {
	children [capacity]*node[K, V]
	counts   counts
}

// allocate returns an empty node in one piece with its arrays, so that they mostly
// share a page: a miss in the TLB costs as much as one in the cache. Package trailer
// relies on the items following the node.
func allocate[K, V, Items, Texts any](o *owner) (*node[K, V], *Items, *Texts) {
	whole := new(struct {
		node  node[K, V]
		items Items
		texts Texts
	})
	whole.node.owner = o
	whole.node.codes = noCodes
	return &whole.node, &whole.items, &whole.texts
}

var noCodes = func() (codes [capacity]uint64) {
	for i := range codes {
		codes[i] = unused
	}
	return codes
}()

func (n *node[K, V]) isLeaf() bool { return n.branch == nil }

// isFull reports whether a leaf has no room for another entry.
func (n *node[K, V]) isFull() bool { return n.len == len(n.entries)+len(n.values) }

// value returns the address of value i of a leaf.
func (n *node[K, V]) value(i int) *V {
	if n.entries != nil {
		return &n.entries[i].value
	}
	return &n.values[i]
}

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
	if n.entries != nil {
		copy(dst.entries[at:], n.entries[from:to])
		return
	}
	if n.texts != nil {
		copy(dst.texts[at:], n.texts[from:to])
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
		switch {
		case n.entries != nil:
			n.entries[i] = entry[K, V]{}
		case n.isLeaf():
			n.values[i] = *new(V)
		default:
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
