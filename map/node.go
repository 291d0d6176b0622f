package sortedmap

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

// newNode allocates a node in one piece with its values or children, which then
// mostly share its page.
func newNode[V any](o *owner, leaf, words bool) (n *node[V]) {
	if leaf {
		whole := new(struct {
			node   node[V]
			values [capacity]V
		})
		n = &whole.node
		n.values = &whole.values
	} else {
		whole := new(struct {
			node     node[V]
			children [capacity]*node[V]
		})
		n = &whole.node
		n.children = &whole.children
	}
	n.owner = o
	n.init(words)
	return n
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

// insert adds an entry for k at i. The caller sets its value or child.
func (n *node[V]) insert(i int, k key) {
	n.open(i, 1)
	n.setKey(i, k)
}

func (n *node[V]) insertChild(i int, child *node[V]) {
	n.insert(i, child.key(0))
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
	n.refork(from)
}

// moveTo moves the entries [from, to) into the neighbor dst, at at.
func (n *node[V]) moveTo(dst *node[V], from, to, at int) {
	dst.open(at, to-from)
	n.copyTo(dst, from, to, at)
	dst.refork(at)
	dst.refork(at + to - from)
	n.remove(from, to)
}
