package sortedmap

import "github.com/larder/larder/internal/codec"

// search returns how many keys of n are below k, and whether the next one is k.
func (t *tree[K, V]) search(n *node[K, V], k key, whole *K) (i int, found bool) {
	if t.hasWords() {
		i = n.rank(k.word)
		return i, n.holds(i, k.word)
	}
	skip := len(n.prefix)
	if len(k.text) < skip {
		return n.outside(k.text), false
	}
	h := lowestHead(k.text, skip)
	lo := n.rank(h)
	hi := lo
	if lo < capacity && n.codes[lo] <= highestTie(h) {
		hi = n.rank(highestTie(h) + 1)
	}
	if t.isLarge() {
		t.prefetchTies(n, lo, hi)
	}
	// The prefix lies elsewhere in memory, so it is checked only now.
	if skip > 0 && k.text[:skip] != n.prefix {
		return n.outside(k.text), false
	}
	if !isTagged(h) {
		return lo, lo < hi
	}
	skip += headBytes
	for lo < hi {
		mid := int(uint(lo+hi) / 2)
		var order int
		switch {
		case n.texts != nil:
			order = codec.CompareStrings(k.text[skip:], n.texts[mid][skip:])
		case t.kind == codec.String:
			order = codec.CompareStrings(k.text[skip:], t.codec.Text(n.entries[mid].key)[skip:])
		default:
			order = t.codec.Compare(whole, &n.entries[mid].key)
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

// find returns where k is in a leaf, if it is there. A key that is present mostly
// takes one comparison, as its tag tells it from those that it ties with.
func (t *tree[K, V]) find(leaf *node[K, V], k key, whole *K) (i int, found bool) {
	if t.hasWords() || len(k.text) < len(leaf.prefix) {
		return t.search(leaf, k, whole)
	}
	h := head(k.text, len(leaf.prefix))
	i, tied := leaf.likeliest(h)
	switch {
	case !tied:
		return 0, false
	case i < 0: // a tag is only a hint, so the key may still be among the ties
	case !isTagged(h):
		return i, k.text[:len(leaf.prefix)] == leaf.prefix
	case t.kind == codec.String:
		found = k.text == t.codec.Text(leaf.entries[i].key)
	case t.kind == codec.Plain:
		found = t.codec.Compare(whole, &leaf.entries[i].key) == 0
	default:
		found = k.text == leaf.texts[i]
	}
	if found {
		return i, true
	}
	return t.search(leaf, k, whole)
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
	if i, found := t.find(n, k, whole); found {
		return *n.value(i), true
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
	leaf, i := t.root.descendTo(rank, t.height)
	return position[K, V]{leaf, i, rank}
}

// descendTo goes down some levels from n, to the entry that has rank entries
// before it there. It returns the node that it reaches, and the entry's rank in that.
func (n *node[K, V]) descendTo(rank, levels int) (*node[K, V], int) {
	for range levels {
		var child int
		if c := &n.branch.counts; n.len <= 4 { // as a root often is
			child, rank = pick((*[4]int)(c.child[:]), rank)
		} else {
			child, rank = c.find(rank)
		}
		n = n.branch.children[child]
	}
	return n, rank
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
