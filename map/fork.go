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

// refork computes the fork at i, if there is one, after a change on either side.
func (x *index) refork(i int) {
	if x.texts != nil && 0 < i && i < x.len {
		depth := commonPrefix(x.texts[i-1], x.texts[i])
		x.codes[i] = fork(depth, x.texts[i][depth])
	}
}

func (x *index) searchText(text string) (i int, found bool) {
	if x.len == 0 {
		return 0, false
	}
	forks := x.codes[:x.len]
	i = closest(forks, text)
	other := x.texts[i]
	switch depth := commonPrefix(text, other); {
	case depth == len(text) && depth == len(other):
		return i, true
	case depth == len(text) || depth < len(other) && text[depth] < other[depth]:
		// The text goes before all that agree with other at the point of difference.
		for i > 0 && depthOf(forks[i]) > depth {
			i--
		}
	default:
		// It goes after them, and after those with a lower branch at that point.
		for i++; i < len(forks); i++ {
			if d := depthOf(forks[i]); d < depth || d == depth && byte(forks[i]) > text[depth] {
				break
			}
		}
	}
	return i, false
}

// closest returns a text that has as long a prefix in common with text as any.
// It takes each branch that text has, and skips what lies behind the others.
func closest(forks []uint64, text string) (best int) {
	limit := len(text) - 1 // deeper forks are behind a branch not taken, or past the text
	for i := 1; i < len(forks); i++ {
		switch depth := depthOf(forks[i]); {
		case depth > limit:
		case text[depth] == byte(forks[i]):
			best, limit = i, len(text)-1
		default:
			limit = depth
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
