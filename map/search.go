package sortedmap

import "github.com/larder/larder/internal/codec"

// search returns how many keys of n are below k, and whether the next one is k.
func (t *tree[K, V]) search(n *node[K, V], k key, whole *K) (i int, found bool) {
	return t.searchFor(reading, n, k, whole)
}

// A purpose says whether a search is followed by moving the entries after the key.
type purpose bool

const reading, changing purpose = false, true

func (t *tree[K, V]) searchFor(p purpose, n *node[K, V], k key, whole *K) (i int, found bool) {
	if t.hasWords() {
		i = n.rank(k.word)
		return i, n.holds(i, k.word)
	}
	if len(k.text) < len(n.prefix) {
		return n.outside(k.text), false
	}
	s := n.candidates(k.text, n.isLeaf())
	if t.isLarge() {
		t.prefetchShortlist(p, n, s)
	}
	// The prefix lies elsewhere in memory, so it is checked only now.
	if n.prefix != "" && k.text[:len(n.prefix)] != n.prefix {
		return n.outside(k.text), false
	}
	if s.match == certain {
		return s.first, true
	}
	lo, hi := s.lo, s.hi
	for mid := s.first; lo < hi; mid = int(uint(lo+hi) / 2) {
		var order int
		if n.keys != nil {
			order = t.codec.Compare(whole, &n.keys[mid])
		} else {
			order = codec.CompareStrings(k.text[len(n.prefix):], n.texts[mid][len(n.prefix):])
		}
		switch {
		case order == 0:
			return mid, true
		case order < 0:
			hi = mid
		default:
			lo = mid + 1
		}
	}
	return lo, false
}

// route turns the result of search in an inner node into the child to go on with.
func route(i int, found bool) int {
	if found || i == 0 {
		return i
	}
	return i - 1
}

func (t *tree[K, V]) get(k key, whole *K) (value V, ok bool) {
	n := t.root
	if n == nil {
		return value, false
	}
	for range t.height {
		n = n.branch.children[route(t.search(n, k, whole))]
		t.prefetch(n)
	}
	if i, found := t.search(n, k, whole); found {
		return n.values[i], true
	}
	return value, false
}

// getWord is get for words, with fewer calls.
func (t *tree[K, V]) getWord(word uint64) (value V, ok bool) {
	n := t.root
	if n == nil {
		return value, false
	}
	for range t.height {
		i := n.rank(word)
		n = n.branch.children[route(i, n.holds(i, word))]
		t.prefetch(n)
	}
	if i := n.rank(word); n.holds(i, word) {
		return n.values[i], true
	}
	return value, false
}

// A position is an entry of a tree, or none if leaf is nil. It is valid until
// the tree's version changes.
type position[K, V any] struct {
	leaf *node[K, V]
	i    int // in the leaf
	rank int // in the tree
}

// at returns the entry that has rank entries before it, if there is one.
func (t *tree[K, V]) at(rank int) position[K, V] {
	if uint(rank) >= uint(t.len) {
		return position[K, V]{}
	}
	n, i := t.root, rank
	for range t.height {
		var child int
		child, i = n.branch.counts.find(i)
		n = n.branch.children[child]
	}
	return position[K, V]{n, i, rank}
}

// locate returns where k is or would be inserted, which may be just past the end
// of a leaf. The leaf is nil only if the tree is empty.
func (t *tree[K, V]) locate(k key, whole *K) (p position[K, V], found bool) {
	n := t.root
	if n == nil {
		return p, false
	}
	for range t.height {
		child := route(t.search(n, k, whole))
		t.prefetch(n.branch.children[child])
		p.rank += n.branch.counts.before(child)
		n = n.branch.children[child]
	}
	i, found := t.search(n, k, whole)
	return position[K, V]{n, i, p.rank + i}, found
}

// A direction is what to add to a rank to get the next.
type direction int

const ascending, descending direction = 1, -1

// Whether a search may return the key that it starts from.
const inclusive, exclusive = true, false

// nearest returns the first entry from k on in the given direction.
func (t *tree[K, V]) nearest(k key, whole *K, dir direction, orEqual bool) position[K, V] {
	p, found := t.locate(k, whole)
	if found && !orEqual || !found && dir == descending {
		p.i += int(dir)
		p.rank += int(dir)
	}
	if p.leaf == nil || p.i < 0 || p.i == p.leaf.len {
		return t.at(p.rank)
	}
	return p
}
