package policy

import (
	"slices"

	"github.com/larder/larder/memcache/internal/entry"
)

const (
	// A smaller cache is not worth a calendar, and its clock moves as if it were this large.
	smallCache = ticksPerCache / coarseStep
	// maxSpill bounds the work of one eviction while the share for recency rises.
	maxSpill = 256
	// So many entries are looked at to tell how many are in heavy use.
	useSample = 512
	// An entry is still in use if it was hit within so many ticks of the latest.
	useWindow = ticksPerCache * 5 / 4
	// At most this share is spared from a run of blind sets, so that a batch of half
	// the cache is never lost. More is spared if the run looks like a scan.
	maxSpared, maxSparedFromScan = 0.48, 0.75
)

// reportSize tells the monitor how much the cache holds when it has to evict.
func (p *Policy[K, V]) reportSize() {
	p.evictions = min(p.Len()/32+4, 1024)
	cost := 0.0
	if p.perCost != 0 {
		cost = float64(p.Cost()) * float64(p.parts)
	}
	p.monitor.resize(p.Len()*p.parts, cost)
}

// recentShare returns the share of the cache to keep by recency alone.
func (p *Policy[K, V]) recentShare() float64 {
	if run := p.monitor.blindRun.Load(); run != p.blindRun {
		p.blindRun, p.blindShare = run, 1-p.spared(run)
	}
	return max(float64(p.monitor.share.Load())/shareUnit, p.blindShare)
}

// spared returns the share of the cache that the queues keep during a run of blind
// sets. It is for the entries in heavy use, in case the run is a scan.
func (p *Policy[K, V]) spared(run blindRun) float64 {
	const slack = 1.1 // for the cold queue, and the error of the estimate
	switch run {
	case firstRun:
		// Those entries were a batch themselves, so leave room for another as large.
		// The window is short because hits have not been moving the clock.
		used := slack * p.heavilyUsed(ticksPerCache/8)
		return max(min(used, 0.95-used), 0)
	case laterRun:
		return min(slack*p.heavilyUsed(useWindow), maxSpared)
	case likelyScan:
		return min(slack*p.heavilyUsed(useWindow), maxSparedFromScan)
	case readRun:
		return 0
	}
	return 1
}

// heavilyUsed estimates the share of the entries that have a full count of hits,
// and were used within window of the latest of those.
func (p *Policy[K, V]) heavilyUsed(window entry.Tick) float64 {
	var ages [useSample]entry.Tick
	used, now := ages[:0], p.monitor.Now()
	seen := 0
	note := func(e *entry.Entry[K, V]) {
		if e == nil {
			return
		}
		seen++
		if e.Hits() == entry.MaxHits {
			used = append(used, now-e.LastUse())
		}
	}
	stride := uint32(p.Len()/useSample + 1)
	for _, q := range []*queue[K, V]{&p.cold, &p.hot} {
		for i := uint32(0); i < q.tail-q.head; i += stride {
			note(*q.at(q.head + i))
		}
	}
	for node := uint32(1); node <= p.recent.nodes; node += stride {
		note(*p.recent.at(node))
	}
	if len(used) == 0 {
		return 0
	}
	latest := slices.Min(used)
	used = slices.DeleteFunc(used, func(age entry.Tick) bool { return age-latest > window })
	return float64(len(used)) / float64(seen)
}

// recentVictim moves the queues' victims to the calendar until that has its share,
// and returns its least recently used entry. It returns nil if the queues should
// give the victim after all.
func (p *Policy[K, V]) recentVictim(share float64) *entry.Entry[K, V] {
	if p.recent.len == 0 && p.Len() < smallCache {
		return p.smallCacheVictim(p.blindShare)
	}
	p.recent.advance(p.monitor.Now())
	if share == 1 && p.recent.len == p.Len() {
		p.draining = false
		return p.recent.leastRecent()
	}
	target := share * p.weightOf(p.Len(), p.Cost())
	for spilled, sweep := 0, 0; ; sweep++ {
		for ; spilled < maxSpill && p.recent.len < p.Len() && p.weightOf(p.recent.len, p.recent.cost) < target; spilled++ {
			e, _ := p.queuedVictim()
			p.recent.push(e)
		}
		if p.recent.len == 0 {
			p.recent, p.draining = calendar[K, V]{}, false
			return nil
		}
		e, used := p.recent.pop()
		p.draining = p.weightOf(p.recent.len, p.recent.cost) > target+1
		sparing := share == p.blindShare && share < 1
		switch {
		case sweep == maxSweep:
		case p.draining && (used || e.Hits() > 0), sparing && used && e.Hits() == entry.MaxHits:
			p.hot.push(e) // it has earned a place there
			continue
		case used:
			p.recent.refile(e)
			continue
		}
		p.recent.compactIfSparse()
		return e
	}
}

// smallCacheVictim is recentVictim by a search of both queues. It gives recency the
// whole cache or none of it, which is too coarse to follow regrets: only a run of
// blind sets counts.
func (p *Policy[K, V]) smallCacheVictim(share float64) (oldest *entry.Entry[K, V]) {
	if share < 0.5 {
		return nil
	}
	now := p.monitor.Now()
	for _, q := range []*queue[K, V]{&p.hot, &p.cold} {
		for pos := q.head; pos != q.tail; pos++ {
			e := *q.at(pos)
			if e != nil && (oldest == nil || ageOf(e.LastUse(), now) > ageOf(oldest.LastUse(), now)) {
				oldest = e
			}
		}
	}
	p.Remove(oldest)
	return oldest
}

// refilling reports whether the queues are taking all the room back from the
// calendar, and the cold one has enough. The hot one then fills as in a new cache.
func (p *Policy[K, V]) refilling() bool {
	return p.draining && p.recent.len > 0 && p.recentShare() == 0 && p.coldIsFull()
}
