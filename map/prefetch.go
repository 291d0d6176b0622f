package sortedmap

import (
	"reflect"

	"github.com/larder/larder/internal/codec"
	"github.com/larder/larder/internal/prefetch"
)

// In a large tree most of the time goes to cache misses. The methods in this file
// start together those that would otherwise follow one another.

// A tree of fewer entries stays in the processor's cache, and prefetching only costs.
const minPrefetch = 1 << 16

func (t *tree[K, V]) isLarge() bool { return t.len >= minPrefetch }

// A leafLayout says where allocate puts the arrays of a leaf. To read that from the
// leaf would be to wait for a miss first.
type leafLayout struct {
	keys, values array
	searched     uintptr // how many bytes at the start of a node a search may need
}

type array struct{ offset, elemSize uintptr }

func newLeafLayout(kind codec.Kind, node, key, value reflect.Type) leafLayout {
	l := leafLayout{keys: array{node.Size(), key.Size()}, searched: node.Size()}
	switch kind {
	case codec.Integer, codec.Float:
		const codeSize = 8
		l.keys = array{node.Size() - capacity*codeSize, codeSize}
		if value.Size() <= codeSize {
			l.searched += capacity * value.Size()
		}
	case codec.Opaque:
		l.keys.elemSize = reflect.TypeFor[string]().Size()
	}
	l.values = array{l.keys.offset + capacity*l.keys.elemSize, value.Size()}
	return l
}

// prefetch is for a node that is about to be searched.
func (t *tree[K, V]) prefetch(n *node[K, V]) {
	if t.isLarge() {
		prefetch.Span(n, 0, t.layout.searched)
	}
}

// prefetchLeaf is prefetchEntries for a leaf whose header has not been read yet.
func (t *tree[K, V]) prefetchLeaf(leaf *node[K, V], i, count int) {
	prefetch.Span(leaf, 0, 1)
	t.prefetchEntries(leaf, i, count)
}

// prefetchEntries is for count entries of a leaf, from i on.
func (t *tree[K, V]) prefetchEntries(leaf *node[K, V], i, count int) {
	const enough = 2048 // bytes, after which the processor's own prefetcher keeps up
	for _, a := range [...]array{t.layout.keys, t.layout.values} {
		if size := uintptr(count) * a.elemSize; size > 0 {
			prefetch.Span(leaf, a.offset+uintptr(i)*a.elemSize, min(size, enough))
		}
	}
}

// prefetchShortlist is for all that the rest of a search of n may need.
func (t *tree[K, V]) prefetchShortlist(p purpose, n *node[K, V], s shortlist) {
	prefetch.Start(n.prefix)
	if s.match != unknown {
		s.lo, s.hi = s.first, s.first+1
	}
	switch {
	case p == changing:
		t.prefetchEntries(n, s.lo, n.len-s.lo)
	case s.match != unknown && n.isLeaf():
		t.prefetchEntries(n, s.first, 1)
	}
	const most = 40 // of more ties, a bisection reads too few
	if n.texts != nil && s.match != certain && s.hi-s.lo <= most {
		for _, text := range n.texts[s.lo:s.hi] {
			prefetch.Start(text[len(n.prefix):])
		}
	}
}
