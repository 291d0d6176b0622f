package sortedmap

import (
	"math"
	"math/bits"
)

// A key is the tree's form of a Map's key: a word for a number or a boolean, and
// for other types a text, their encoding. The field that is not used is zero.
type key struct {
	word uint64
	text string
}

func (k key) less(other key) bool { return k.word < other.word || k.text < other.text }

// An index holds the keys of a node. Words are searched as they are, by rank.
// Texts lie elsewhere in memory, where each comparison would be a cache miss, so
// they are searched by their forks.
type index struct {
	len   int
	texts *[capacity]string // nil if the keys are words
	codes [capacity]uint64  // the words, or the forks of the texts; from len on, unused
}

// unused fills the codes past len. It is never less than a word, so rank can
// count over the whole array without knowing len.
const unused = math.MaxUint64

func (x *index) truncate(n int) {
	for i := n; i < x.len; i++ {
		x.codes[i] = unused
	}
	if x.texts != nil {
		clear(x.texts[n:x.len])
	}
	x.len = n
}

func (x *index) key(i int) key {
	if x.texts == nil {
		return key{word: x.codes[i]}
	}
	return key{text: x.texts[i]}
}

func (x *index) setKey(i int, k key) {
	if x.texts == nil {
		x.codes[i] = k.word
		return
	}
	x.texts[i] = k.text
	x.updateFork(i)
	x.updateFork(i + 1)
}

// search returns how many keys are below k, and whether the next one is k.
func (x *index) search(k key) (i int, found bool) {
	if x.texts != nil {
		i, found, _ = x.searchText(k.text)
		return i, found
	}
	i = rank(&x.codes, k.word)
	return i, i < x.len && x.codes[i] == k.word
}

// route returns the child under which k would be.
func (x *index) route(k key) int {
	i, found := x.search(k)
	if found || i == 0 {
		return i
	}
	return i - 1
}

// rank returns how many words are below w. It finds a group of eight and then
// counts within it. Unlike a binary search it has no branch to mispredict, and
// it waits for all its cache misses at once.
func rank(words *[capacity]uint64, w uint64) int {
	groups := below(words[7], w) + below(words[15], w) + below(words[23], w) + below(words[31], w) +
		below(words[39], w) + below(words[47], w) + below(words[55], w)
	start := min(8*groups, capacity-8)
	g := (*[8]uint64)(words[start:])
	return int(start + below(g[0], w) + below(g[1], w) + below(g[2], w) + below(g[3], w) +
		below(g[4], w) + below(g[5], w) + below(g[6], w) + below(g[7], w))
}

// below returns 1 if a < b, and otherwise 0.
func below(a, b uint64) uint64 {
	_, borrow := bits.Sub64(a, b, 0)
	return borrow
}
