package sortedmap

import (
	"iter"

	"github.com/larder/larder/internal/codec"
)

// A bound is a key that an iterator holds on to. The zero bound is no limit.
type bound[K any] struct {
	set   bool
	whole K
	text  string // the encoding of an opaque key, as whole may change
}

func (t *tree[K, V]) newBound(whole K) bound[K] {
	b := bound[K]{set: true, whole: whole}
	if t.keyCodec().Kind() == codec.Opaque {
		b.text = t.storedText(whole)
	}
	return b
}

// borrowBound is borrow for a bound. The tree must not be empty.
func (t *tree[K, V]) borrowBound(b *bound[K], buf *scratch) key {
	if t.kind == codec.Opaque {
		return key{text: b.text}
	}
	return t.borrow(&b.whole, buf)
}

// A span is what an iterator is to visit.
type span[K any] struct {
	dir        direction
	start      bound[K] // inclusive
	end        bound[K] // exclusive; only when ascending
	valuesOnly bool     // opaque keys need not be decoded
}

// A cursor goes through a span in runs of entries, each within one leaf.
type cursor[K, V any] struct {
	span[K]
	tree    *tree[K, V]
	version uint64 // of the tree when the run was found

	position[K, V]     // the first entry of the run
	stop           int // the index in the leaf at which the run ends
	lastText       string
	final          bool // the run ends the span
}

// scan returns the entries in s.
//
// The compiler inlines this loop into the caller's, and the caller's body into
// it, which more than halves the time for an entry. So it must stay small, and
// leave the rare steps to the cursor.
func (t *tree[K, V]) scan(s span[K]) iter.Seq2[K, V] {
	return func(yield func(K, V) bool) {
		c := cursor[K, V]{span: s, tree: t}
		var k K
		for c.advance(k) {
			leaf, entries, stop, step := c.leaf, c.leaf.entries, c.stop, int(c.dir)
			for i := c.i; i != stop && t.version == c.version; i += step {
				var v V
				switch {
				case uint(i) < uint(len(entries)):
					k, v = entries[i].key, entries[i].value
				case t.kind == codec.Integer:
					k, v = t.codec.Integer(leaf.codes[i]), leaf.values[i]
				default:
					k, v = c.decode(i), leaf.values[i]
				}
				if !yield(k, v) {
					return
				}
			}
		}
	}
}

// decode returns key i of the leaf, and remembers its text if it is opaque.
func (c *cursor[K, V]) decode(i int) (k K) {
	if c.tree.kind == codec.Opaque {
		c.lastText = c.leaf.texts[i]
	}
	if c.valuesOnly && c.tree.kind == codec.Opaque {
		return k
	}
	return c.tree.keyAt(c.leaf, i)
}

// advance moves to the next run, given the last key that was yielded. If the tree
// has changed, it searches for that key's successor.
func (c *cursor[K, V]) advance(last K) bool {
	t := c.tree
	var buf scratch
	long := c.leaf != nil && c.version == t.version // the loop has run off the end of a leaf
	switch started := c.leaf != nil; {
	case t.root == nil, c.final && c.version == t.version:
		return false
	case long:
		c.position = t.at(c.rank + c.stop - c.i)
	case started:
		b := bound[K]{whole: last, text: c.lastText}
		c.position = t.nearest(t.borrowBound(&b, &buf), &b.whole, c.dir, exclusive)
	case c.start.set:
		c.position = t.nearest(t.borrowBound(&c.start, &buf), &c.start.whole, c.dir, inclusive)
	case c.dir == ascending:
		c.position = t.at(0)
	default:
		c.position = t.at(t.len - 1)
	}
	leaf := c.leaf
	if leaf == nil {
		return false
	}
	c.version, c.final = t.version, false
	switch {
	case c.dir == descending:
		c.stop = -1
	case c.end.set:
		c.stop, _ = t.search(leaf, t.borrowBound(&c.end, &buf), &c.end.whole)
		c.final = c.stop < leaf.len
	default:
		c.stop = leaf.len
	}
	if t.isLarge() && long && !c.final {
		t.prefetchAhead(c.rank, c.dir)
	}
	return c.dir == descending || c.i < c.stop
}
