package memcache

// A history remembers recent victims by their hashes. Each bucket is a small
// FIFO in one cache line, so the whole forgets in roughly the order it learned.
type history struct {
	buckets []ghostBucket
	added   int // how many ghosts it has been given, up to its full size
}

// A ghost is what is left of a victim.
type ghost struct {
	hash    uint32
	lastUse uint32 // the entry's use word
	place   place  // its queue, and how many victims that queue had given; zero for no ghost
}

const ghostsPerBucket = 5

type ghostBucket struct {
	ghosts [ghostsPerBucket]ghost // the newest first
	_      [4]byte
}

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

func (h *history) put(g ghost) {
	b := &h.buckets[scale(g.hash, len(h.buckets))].ghosts
	for i := range b {
		if b[i], g = g, b[i]; g.place == 0 {
			return
		}
	}
}

// take returns and forgets the ghost with the given hash.
func (h *history) take(hash uint32) (g ghost, ok bool) {
	if len(h.buckets) == 0 {
		return g, false
	}
	b := &h.buckets[scale(hash, len(h.buckets))].ghosts
	for i := range b {
		if b[i].hash == hash && b[i].place != 0 {
			g, b[i] = b[i], ghost{}
			return g, true
		}
	}
	return g, false
}

func (h *history) resize(buckets int) {
	old := h.buckets
	h.buckets = make([]ghostBucket, buckets)
	for i := range old {
		for j := ghostsPerBucket - 1; j >= 0; j-- {
			if g := old[i].ghosts[j]; g.place != 0 {
				h.put(g)
			}
		}
	}
}
