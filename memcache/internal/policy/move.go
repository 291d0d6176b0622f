package policy

import "github.com/larder/larder/memcache/internal/entry"

// Move empties the policies in from, and queues each entry, in the same zone and
// order, in the policy that to chooses for its hash. Ghosts move likewise.
func Move(from []*Policy, to func(hash uint32) *Policy) {
	// Taking turns keeps the order of age, roughly, where policies are merged.
	for moved := true; moved; {
		moved = false
		for _, old := range from {
			moved = old.moveOldest(to) || moved
		}
	}
	for _, old := range from {
		for g := range old.history.all() {
			to(g.hash()).addGhost(g)
		}
	}
}

// moveOldest moves the first entry of each zone, and reports whether there was any.
func (p *Policy) moveOldest(to func(hash uint32) *Policy) bool {
	if p.Len() == 0 {
		return false
	}
	move := func(e *entry.Header, zone entry.Place) {
		next := to(e.Hash)
		next.coldShare, next.recency = p.coldShare, p.recency
		next.Push(e, zone)
	}
	if p.cold.len > 0 {
		move(p.cold.pop(), entry.Cold)
	}
	if p.hot.len > 0 {
		move(p.hot.pop(), entry.Hot)
	}
	if p.recent.len > 0 {
		e, _ := p.recent.pop()
		move(e, entry.Recent)
	}
	return true
}

// Trim gives back the memory that suited far more entries than there are.
func (p *Policy) Trim() {
	p.cold.trim()
	p.hot.trim()
	p.history.trim(p.historySize())
	if p.recent.len == 0 {
		p.recent = calendar{}
	}
	if p.parts == 1 && p.Len() < smallCache {
		p.monitor.Stop()
		p.evictions = 0
	}
}

// Worth ranks e for a warm restart: the higher, the more it is worth keeping. It
// counts standing and hits first, and then recency.
func Worth(e *entry.Header, now entry.Tick) uint32 {
	standing := uint32(e.Hits())
	switch e.Place.Zone() {
	case entry.Unqueued:
		standing = entry.MaxHits + 1 // it is retained
	case entry.Hot:
		standing++
	}
	return standing<<16 | uint32(^ageOf(e.LastUse(), now))
}
