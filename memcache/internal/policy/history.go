package policy

import (
	"iter"
	"slices"
	"sync/atomic"

	"github.com/larder/larder/internal/prefetch"
	"github.com/larder/larder/memcache/internal/entry"
	"github.com/larder/larder/memcache/internal/racy"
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
	public  atomic.Pointer[[]ghostBucket] // the same, for those who do not hold the lock
}

// A ghost is the record of an evicted key. The zero ghost marks a free place. It is
// one word, so that a bucket is shifted in a few instructions:
//
//	bits 0-31: the hash; 32-47: the last use; 48-55: when it was evicted; 56: it was hot
type ghost uint64

func newGhost(hash uint32, lastUse entry.Tick, evicted uint8, wasHot bool) ghost {
	g := ghost(hash) | ghost(lastUse)<<32 | ghost(evicted)<<48
	if wasHot {
		g |= 1 << 56
	}
	return g
}

func (g ghost) hash() uint32        { return uint32(g) }
func (g ghost) lastUse() entry.Tick { return entry.Tick(g >> 32) }
func (g ghost) evicted() uint8      { return uint8(g >> 48) } // by its queue's victimClock
func (g ghost) wasHot() bool        { return g>>56 != 0 }

const (
	ghostsPerBucket = 8
	// One ghost in so many moves on to the last place. That notices a loop of
	// twenty cachefuls, and gains 3 to 5 points on loops that start in a full cache.
	longLived = 32
	// The size is looked at once in so many ghosts.
	fitEvery = 16
)

// A ghostBucket has the newest first.
type ghostBucket [ghostsPerBucket]ghost

// fit resizes a history that has been given so many ghosts, and is to hold about size.
// Growing with use spares a cache that is full but seldom evicts.
func (h *history) fit(size int, added uint64) {
	ghosts := size
	if added < uint64(size/4) {
		ghosts = min(4*(int(added)+fitEvery), size)
	}
	have, want := len(h.buckets), ghosts/ghostsPerBucket+1
	if want > have+have/2 || want < have/2 || ghosts == size && want > have+have/8 {
		h.resize(want)
	}
}

func bucketOf(buckets []ghostBucket, hash uint32) *ghostBucket {
	return &buckets[uint64(hash)*uint64(len(buckets))>>32]
}

// put makes g the newest. The last place changes hands only if it is free or that is asked for.
func (b *ghostBucket) put(g ghost, last bool) {
	if last || b[7].hash() == 0 {
		b[7] = b[6]
	}
	b[0], b[1], b[2], b[3], b[4], b[5], b[6] = g, b[0], b[1], b[2], b[3], b[4], b[5]
}

// prefetch starts to load the bucket for hash. It needs no lock.
func (h *history) prefetch(hash uint32) {
	if buckets := h.public.Load(); buckets != nil {
		prefetch.ForWriting(bucketOf(*buckets, hash), 1)
	}
}

// peek returns the ghost with the given hash. It needs no lock, but may miss a ghost
// that is being moved.
func (h *history) peek(hash uint32) (g ghost, ok bool) {
	buckets := h.public.Load()
	if buckets == nil {
		return 0, false
	}
	for _, g := range racy.Load(bucketOf(*buckets, hash)) {
		if g.hash() == hash {
			return g, true
		}
	}
	return 0, false
}

// has reports whether there is a ghost with the given hash. It is spelled out because
// every admission asks, and a loop takes three times the instructions.
func (h *history) has(hash uint32) bool {
	if len(h.buckets) == 0 {
		return false
	}
	b := bucketOf(h.buckets, hash)
	return b[0].hash() == hash || b[1].hash() == hash || b[2].hash() == hash || b[3].hash() == hash ||
		b[4].hash() == hash || b[5].hash() == hash || b[6].hash() == hash || b[7].hash() == hash
}

// take returns and forgets the ghost with the given hash, which h must have.
func (h *history) take(hash uint32) ghost {
	b := bucketOf(h.buckets, hash)
	i := slices.IndexFunc(b[:], func(g ghost) bool { return g.hash() == hash })
	g := b[i]
	copy(b[i:], b[i+1:])
	b[len(b)-1] = 0
	return g
}

// trim shrinks a history that is far larger than size.
func (h *history) trim(size int) {
	if want := size/ghostsPerBucket + 1; len(h.buckets) > 2*want {
		h.resize(want)
	}
}

func (h *history) resize(n int) {
	buckets, moved := make([]ghostBucket, n), 0
	for g := range h.all() {
		moved++
		bucketOf(buckets, g.hash()).put(g, moved%longLived == 0)
	}
	h.buckets = buckets
	h.public.Store(&buckets)
}

// all yields the ghosts of each bucket, the oldest first.
func (h *history) all() iter.Seq[ghost] {
	return func(yield func(ghost) bool) {
		for i := range h.buckets {
			for _, g := range slices.Backward(h.buckets[i][:]) {
				if g.hash() != 0 && !yield(g) {
					return
				}
			}
		}
	}
}
