package policy

import (
	"iter"
	"slices"

	"github.com/larder/larder/internal/prefetch"
	"github.com/larder/larder/memcache/internal/entry"
)

// A history remembers recent victims by their hashes. Each bucket is a small
// FIFO in one cache line, so the whole forgets in roughly the order it learned.
//
// A bucket's last place changes hands only now and then, so a sample of the
// victims is remembered far longer than the rest. Without it, a loop longer
// than the history would never be noticed, and could not displace hot entries
// that nobody wants any more.
type history struct {
	buckets []ghostBucket
	added   int // how many ghosts it has been given, up to its full size
	puts    uint8
}

// A ghost is the record of an evicted key. The zero ghost marks a free place.
type ghost struct {
	hash    uint32
	lastUse entry.Tick
	evicted uint8 // when, by its queue's victimClock
	wasHot  bool
}

const (
	ghostsPerBucket = 8
	// One ghost in so many moves on to the last place. That notices a loop of
	// twenty cachefuls, and gains 3 to 5 points on loops that start in a full cache.
	longLived = 32
)

// A ghostBucket has the newest first.
type ghostBucket [ghostsPerBucket]ghost

// add remembers g, in a history of about size ghosts.
func (h *history) add(g ghost, size int) {
	// Growing with use spares a cache that is full but seldom evicts.
	h.added = min(h.added+1, size)
	want := min(size, 4*h.added)/ghostsPerBucket + 1
	if have := len(h.buckets); want > have+have/2 || want < have/2 || h.added == size && want > have+have/8 {
		h.resize(want)
	}
	h.put(g)
}

func (h *history) bucket(hash uint32) *ghostBucket {
	return &h.buckets[uint64(hash)*uint64(len(h.buckets))>>32]
}

func (h *history) put(g ghost) {
	b := h.bucket(g.hash)[:]
	h.puts++
	if h.puts%longLived != 0 && b[len(b)-1].hash != 0 {
		b = b[:len(b)-1]
	}
	copy(b[1:], b)
	b[0] = g
}

// prefetch starts to load the bucket for hash.
func (h *history) prefetch(hash uint32) {
	if len(h.buckets) > 0 {
		prefetch.Slice(h.bucket(hash)[:])
	}
}

// take returns and forgets the ghost with the given hash.
func (h *history) take(hash uint32) (g ghost, ok bool) {
	if len(h.buckets) == 0 {
		return g, false
	}
	b := h.bucket(hash)
	for i := range b {
		if b[i].hash == hash {
			g = b[i]
			copy(b[i:], b[i+1:])
			b[len(b)-1] = ghost{}
			return g, true
		}
	}
	return g, false
}

// trim shrinks a history that is far larger than size.
func (h *history) trim(size int) {
	if want := size/ghostsPerBucket + 1; len(h.buckets) > 2*want {
		h.resize(want)
	}
}

func (h *history) resize(buckets int) {
	old := *h
	h.buckets = make([]ghostBucket, buckets)
	for g := range old.all() {
		h.put(g)
	}
}

// all yields the ghosts of each bucket, the oldest first.
func (h *history) all() iter.Seq[ghost] {
	return func(yield func(ghost) bool) {
		for i := range h.buckets {
			for _, g := range slices.Backward(h.buckets[i][:]) {
				if g.hash != 0 && !yield(g) {
					return
				}
			}
		}
	}
}
