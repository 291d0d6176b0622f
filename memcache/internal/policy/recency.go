package policy

import (
	"cmp"
	"slices"

	"github.com/larder/larder/memcache/internal/entry"
)

const (
	// A smaller cache is not worth a calendar, and its clock moves as if it were this large.
	smallCache = ticksPerCache / coarseStep
	// maxSpill bounds the work of one eviction while the share for recency rises.
	maxSpill = 256
	// An entry is still in use if it was hit within so many ticks of the latest.
	useWindow = ticksPerCache * 5 / 4
	// At most this share is spared from a run of blind sets, so that a batch of half
	// the cache is never lost. More is spared if the run looks like a scan.
	maxSpared, maxSparedFromScan = 0.48, 0.75
)

// recency is how far a policy has turned into LRU.
type recency struct {
	verdict    verdict // the monitor's, when the policy last looked
	share      float64 // of the cache, to be kept by recency alone
	blindShare float64 // the share that the run of blind sets asks for; zero outside one

	// asLRU means that the share is 1. The cold queue then has entries in the order of
	// their admission, and those that turn out to have been used move to the calendar.
	asLRU bool
}

// follow takes up a new verdict.
func (p *Policy) follow(v verdict) {
	if v.run() != p.verdict.run() {
		p.blindShare = 1 - p.spared(v.run())
	}
	p.verdict, p.share = v, max(v.share(), p.blindShare)
	p.asLRU = p.asLRU && p.share == 1
}

// leastRecent removes the entry that has gone unused for longest, unless that takes
// too long to find. The hot queue must be empty.
func (p *Policy) leastRecent() *entry.Header {
	now := p.monitor.Now()
	for sweep := 0; ; sweep++ {
		var e *entry.Header
		var used bool
		if p.recent.len == 0 || p.cold.len > 0 && p.coldGoesFirst(now) {
			e = p.cold.pop()
			used = e.Hits() > 0
		} else {
			p.recent.advance(now)
			e, used = p.recent.pop()
			p.recent.compactIfSparse()
		}
		if !used || sweep == maxSweep {
			return e
		}
		p.recent.advance(now)
		p.recent.refile(e)
	}
}

// coldGoesFirst reports whether the cold queue's front has been used, or is older than
// all of the calendar. Neither may be empty.
func (p *Policy) coldGoesFirst(now entry.Tick) bool {
	p.recent.advance(now)
	e := p.cold.front()
	return e.Hits() > 0 || ageOf(e.LastUse(), now) > p.recent.oldestAge()
}

// spared returns the share of the cache that the queues keep during a run of blind
// sets. It is for the entries in heavy use, in case the run is a scan.
func (p *Policy) spared(run runKind) float64 {
	const slack = 1.1 // for the cold queue, and the error of the estimate
	switch run {
	case firstRun:
		// Blind sets filled the cache, so the entries in use may be a batch, and the next
		// batch as large. Spare no more than leaves room for that. The window is short
		// because hits have not been moving the clock.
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
func (p *Policy) heavilyUsed(window entry.Tick) float64 {
	var room [surveySize]surveyed
	all := p.survey(room[:0])
	used := slices.DeleteFunc(all, func(e surveyed) bool { return e.hits < entry.MaxHits })
	if len(used) == 0 {
		return 0
	}
	latest := slices.MinFunc(used, func(a, b surveyed) int { return cmp.Compare(a.age, b.age) }).age
	used = slices.DeleteFunc(used, func(e surveyed) bool { return e.age-latest > window })
	return float64(len(used)) / float64(len(all))
}

// recentVictim moves the queues' victims to the calendar until that has its share,
// and returns its least recently used entry. It returns nil if the queues should
// give the victim after all.
func (p *Policy) recentVictim() *entry.Header {
	if p.recent.len == 0 && p.Len() < smallCache {
		return p.smallCacheVictim(p.share)
	}
	p.recent.advance(p.monitor.Now())
	target := p.share * p.weightOf(p.Len(), p.Cost())
	for spilled, sweep := 0, 0; ; sweep++ {
		for ; spilled < maxSpill && p.recent.len < p.Len() && p.weightOf(p.recent.len, p.recent.cost) < target; spilled++ {
			p.spill()
		}
		if p.recent.len == 0 {
			p.recent = calendar{}
			return nil
		}
		draining := p.weightOf(p.recent.len, p.recent.cost) > target+2
		if draining && p.cold.len > 0 && p.coldIsFull() && p.monitor.inLRU(p.recent.oldestAge()+coarseStep) == held {
			return nil // what came for its recency stays for as long as LRU would keep it
		}
		e, used := p.recent.pop()
		sparing := p.share == p.blindShare && p.share < 1
		switch {
		case sweep == maxSweep:
		case draining && (used || e.Hits() > 0), sparing && used && e.Hits() == entry.MaxHits:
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

// spill moves the queues' victim to the calendar. One tick may have all the entries of a
// cache that was only read for a while, and those that came next. The latter are cold,
// and go last.
func (p *Policy) spill() {
	if e, from := p.queuedVictim(); from == entry.Cold {
		p.recent.push(e)
	} else {
		p.recent.refile(e)
	}
}

// smallCacheVictim is recentVictim by a search of both queues. It gives recency the
// whole cache or none of it.
func (p *Policy) smallCacheVictim(share float64) (oldest *entry.Header) {
	if share < 0.5 {
		return nil
	}
	now := p.monitor.Now()
	for _, q := range []*queue{&p.hot, &p.cold} {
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
