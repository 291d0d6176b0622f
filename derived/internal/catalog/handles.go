package catalog

import "sync"

// Handles counts this session's open handles on each object. All of them share one lease. It is safe
// for concurrent use.
type Handles struct {
	mu     sync.Mutex // a leaf
	counts map[ID]handleCount
}

type handleCount struct {
	n          int
	generation uint64 // the header's, when the first handle was made
}

// Add counts one more handle on an object that has one already.
func (h *Handles) Add(id ID) { h.add(id, +1, 0) }

// Drop counts one handle less. After the last, the caller should run [Leases.Release].
func (h *Handles) Drop(id ID) (last bool) { return h.add(id, -1, 0) == 0 }

func (h *Handles) add(id ID, n int, generation uint64) int {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.counts == nil {
		h.counts = make(map[ID]handleCount)
	}
	count, held := h.counts[id]
	if !held {
		count.generation = generation
	}
	count.n += n
	if count.n == 0 {
		delete(h.counts, id)
	} else {
		h.counts[id] = count
	}
	return count.n
}

func (h *Handles) has(id ID) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.counts[id].n > 0
}

func (h *Handles) none() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return len(h.counts) == 0
}

// predate reports whether any handle is from before the index's last repair.
func (h *Handles) predate(generation uint64) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, count := range h.counts {
		if count.generation != generation {
			return true
		}
	}
	return false
}
