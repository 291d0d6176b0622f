package sortedmap

import "math/bits"

// counts holds how many entries lie under each child of an inner node, and the
// sums of those by eights and by 32s. So both a change and a look-up by position
// take a few steps rather than one for each child.
type counts struct {
	by32  [4]int
	by8   [16]int
	child [128]int // zero from the node's len on
}

func (c *counts) add(i, delta int) {
	i &= 127
	c.child[i] += delta
	c.by8[i/8] += delta
	c.by32[i/32] += delta
}

func (c *counts) set(i, n int) { c.add(i, n-c.child[i]) }

// updateSums must follow any direct change to child.
func (c *counts) updateSums() {
	for i := range c.by8 {
		g := (*[8]int)(c.child[8*i:])
		c.by8[i] = g[0] + g[1] + g[2] + g[3] + g[4] + g[5] + g[6] + g[7]
	}
	for i := range c.by32 {
		c.by32[i] = sum(c.by8[4*i:][:4])
	}
}

func (c *counts) total() int { return sum(c.by32[:]) }

// before returns how many entries lie under the children before i.
func (c *counts) before(i int) int {
	return sum(c.by32[:i/32]) + sum(c.by8[i/32*4:i/8]) + sum(c.child[i&^7:i])
}

func sum(ns []int) (total int) {
	for _, n := range ns {
		total += n
	}
	return total
}

// find returns the child that holds the entry at pos, and the entry's position there.
func (c *counts) find(pos int) (i, within int) {
	i, pos = pick(&c.by32, pos)
	j, pos := pick((*[4]int)(c.by8[i&3*4:]), pos)
	i = (4*i + j) & 15 * 8
	g := (*[8]int)(c.child[i:])
	half := g[0] + g[1] + g[2] + g[3]
	upper := reached(pos, half)
	j, pos = pick((*[4]int)(g[4&upper:]), pos-half&upper)
	return i + 4&upper + j, pos
}

// pick is find among four counts, without a branch.
func pick(n *[4]int, pos int) (i, within int) {
	a, b, c := reached(pos, n[0]), reached(pos, n[0]+n[1]), reached(pos, n[0]+n[1]+n[2])
	return -(a + b + c), pos - n[0]&a - n[1]&b - n[2]&c
}

// reached returns all ones if pos >= n, and otherwise 0.
func reached(pos, n int) int { return (n - pos - 1) >> (bits.UintSize - 1) }
