package sortedmap

import (
	"encoding/binary"
	"math/bits"
)

// The fork of a text says how it differs from the text before it in the node:
// its depth is the length of their common prefix, and its branch is the text's
// next byte. The first text has none.
//
//	text      depth  branch
//	src/a.go
//	src/b.go  4      'b'
//	src/b.h   6      'h'
//	test/c    0      't'
//
// Together the forks are a Patricia trie laid flat, as in Ferragina and Grossi's
// string B-tree. A search reads one text in each node, however much the texts
// have in common.
func fork(depth int, branch byte) uint64 { return uint64(depth)<<8 | uint64(branch) }

func depthOf(fork uint64) int { return int(fork >> 8) }

// updateFork computes the fork at i, if there is one, after a change on either side.
func (x *index) updateFork(i int) {
	if x.texts != nil && 0 < i && i < x.len {
		depth := commonPrefix(x.texts[i-1], x.texts[i])
		x.codes[i] = fork(depth, x.texts[i][depth])
	}
}

// A gap is where a text would be inserted. That adds one fork, the text's own or
// its successor's, and the search has seen enough to say which.
type gap struct {
	forkAt int
	fork   uint64
}

func (x *index) searchText(text string) (i int, found bool, g gap) {
	if x.len == 0 {
		return 0, false, g
	}
	forks := x.codes[:x.len]
	i = closest(forks, text)
	other := x.texts[i]
	depth := commonPrefix(text, other)
	switch {
	case depth == len(text) && depth == len(other):
		return i, true, g
	case depth == len(text) || depth < len(other) && text[depth] < other[depth]:
		// The text goes before all that agree with other at the point of difference.
		for i > 0 && depthOf(forks[i]) > depth {
			i--
		}
		return i, false, gap{i + 1, fork(depth, other[depth])}
	}
	// It goes after them, and after those with a lower branch at that point.
	for i++; i < len(forks); i++ {
		if d := depthOf(forks[i]); d < depth || d == depth && byte(forks[i]) > text[depth] {
			break
		}
	}
	return i, false, gap{i, fork(depth, text[depth])}
}

// closest returns a text that has as long a prefix in common with text as any.
// It takes each branch that text has, and skips what lies behind the others.
//
// The loop is written to compile to conditional moves, which it would not if it
// were inlined: the compiler avoids them where the result is used as an index.
//
//go:noinline
func closest(forks []uint64, text string) (best int) {
	if text == "" {
		return 0
	}
	limit := len(text) - 1 // deeper forks are behind a branch not taken, or past the text
	for i := 1; i < len(forks); i++ {
		depth := depthOf(forks[i])
		within := depth & ((depth - len(text)) >> (bits.UintSize - 1)) // depth, or 0 if that is past the text
		nextBest, nextLimit := best, depth
		if text[within] == byte(forks[i]) {
			nextBest, nextLimit = i, len(text)-1
		}
		if depth <= limit {
			best, limit = nextBest, nextLimit
		}
	}
	return best
}

// commonPrefix returns the length of the longest prefix of both a and b.
func commonPrefix(a, b string) int {
	n, i := min(len(a), len(b)), 0
	for ; i+8 <= n; i += 8 {
		diff := binary.LittleEndian.Uint64([]byte(a[i:i+8])) ^ binary.LittleEndian.Uint64([]byte(b[i:i+8]))
		if diff != 0 {
			return i + bits.TrailingZeros64(diff)/8
		}
	}
	for i < n && a[i] == b[i] {
		i++
	}
	return i
}
