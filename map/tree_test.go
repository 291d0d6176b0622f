package sortedmap

import (
	"strings"
	"testing"
)

// checkTree checks the invariants that no answer of a Map would show to be broken.
func checkTree[K, V any](t *testing.T, tr *tree[K, V]) {
	if tr.root == nil {
		return
	}
	checkNode(t, tr, tr.root, tr.height, true)
	if tr.root.size() != tr.len {
		t.Fatalf("the root counts %d entries of %d", tr.root.size(), tr.len)
	}
}

func storedKey[K, V any](tr *tree[K, V], n *node[K, V], i int) key {
	if tr.hasWords() {
		return key{word: n.codes[i]}
	}
	return key{text: tr.textAt(n, i, new(scratch))}
}

func untagged(head uint64) uint64 { return head&^0xff | min(head&0xff, minTag) }

func (k key) less(other key) bool { return k.word < other.word || k.text < other.text }

// checkNode returns the highest key under n, which may be the last on its level.
func checkNode[K, V any](t *testing.T, tr *tree[K, V], n *node[K, V], height int, last bool) (highest key) {
	if n.len < minEntries && !last || n.len == 0 || n.len == 1 && !n.isLeaf() || n.isLeaf() != (height == 0) {
		t.Fatalf("a node at height %d has %d entries", height, n.len)
	}
	for i := n.len; i < capacity; i++ {
		if n.codes[i] != unused || i < len(n.texts) && n.texts[i] != "" ||
			!n.isLeaf() && (n.branch.children[i] != nil || n.branch.counts.child[i] != 0) {
			t.Fatalf("slot %d of a node of %d is not clear", i, n.len)
		}
	}
	var buf scratch
	for i := 0; i < n.len && !tr.hasWords(); i++ {
		if text := tr.textAt(n, i, &buf); !strings.HasPrefix(text, n.prefix) || untagged(n.codes[i]) != untagged(head(text, len(n.prefix))) {
			t.Fatalf("%q has the prefix %q and the head %x", strings.Clone(text), n.prefix, n.codes[i])
		}
	}
	if n.isLeaf() {
		return storedKey(tr, n, n.len-1)
	}
	before := 0
	for i, child := range n.branch.children[:n.len] {
		highest = checkNode(t, tr, child, height-1, last && i == n.len-1)
		if storedKey(tr, child, 0).less(storedKey(tr, n, i)) || i+1 < n.len && !highest.less(storedKey(tr, n, i+1)) {
			t.Fatalf("child %d is out of its bounds", i)
		}
		if c := &n.branch.counts; c.child[i] != child.size() || c.before(i) != before {
			t.Fatalf("child %d is miscounted", i)
		}
		before += child.size()
	}
	return highest
}
