package policy

import "github.com/larder/larder/memcache/internal/entry"

// Admit chooses the zone for a new entry, before that is charged to the account.
// While the cache is roomy, no entry has to prove itself.
func (p *Policy) Admit(e *entry.Header, from Origin) entry.Place {
	if p.account.LimitsCost() {
		p.perCost = p.account.EntriesPerCost() // the mean cost changes with each set
	}
	p.arrivals.progress += ticksPerCache
	if p.arrivals.progress >= p.arrivals.perTick {
		p.reportArrivals()
	}
	e.SetLastUse(p.monitor.Now())
	if !p.account.Oversize(e.Cost) {
		p.arrivals.keys++
		p.arrivals.cost += e.Cost
	}
	if p.monitor.Samples(e.Hash) {
		p.monitor.added(e.Hash, from)
	}
	if p.asLRU && p.blindShare == 1 {
		return entry.Cold // no ghosts are being made
	}
	if p.history.has(e.Hash) {
		return p.readmit(e)
	}
	if p.untested() {
		return entry.Hot
	}
	if p.cold.len == 0 {
		p.monitor.noteNearlyFull()
	}
	return entry.Cold
}

// untested reports whether new entries go straight to the hot queue.
func (p *Policy) untested() bool {
	return !p.asLRU && (p.account.Roomy() || p.share == 0 && p.coldExceeds(refillMargin))
}

// readmit chooses the zone for a key that has a ghost.
func (p *Policy) readmit(e *entry.Header) entry.Place {
	g, now := p.history.take(e.Hash), e.LastUse()
	p.monitor.uncount(e.Cost, g.lastUse())
	if p.monitor.Samples(e.Hash) {
		p.monitor.returned(now - g.lastUse())
	}
	switch {
	case p.asLRU:
		return entry.Cold
	case p.untested(), p.coldExceeds(roomMargin):
		return entry.Hot
	}
	if p.share == 0 { // or the ghost may be the calendar's, and say nothing of the queues
		p.adapt(g)
	}
	if p.hot.len > 0 {
		rival := p.nextHotVictim()
		if returnMargin*float64(now-g.lastUse())*p.weight(e) >= float64(now-rival.LastUse())*p.weight(rival) {
			return entry.Cold
		}
	}
	return entry.Hot
}

// adapt gives one entry's room to the queue that g's key came from, if a
// slightly longer queue would have kept it.
func (p *Policy) adapt(g ghost) {
	now, step := p.coldVictims.now, 1.0
	if g.wasHot() {
		now, step = p.hotVictims.now, -1
	}
	if now-g.evicted() <= latestVictims {
		p.coldShare = min(max(p.coldShare+step/float64(p.Len()+1), minColdShare), maxColdShare)
	}
}

// coldExceeds reports whether the cold queue is over its share by more than margin, as it
// is when the policy comes back from LRU. The hot queue then has room.
func (p *Policy) coldExceeds(margin float64) bool {
	cold, hot := p.weightOf(p.cold.len, p.cold.cost), p.weightOf(p.hot.len, p.hot.cost)
	return cold-2 > (p.coldShare+margin)*(cold+hot)
}
