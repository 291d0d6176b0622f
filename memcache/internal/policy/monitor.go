package policy

import (
	"math"
	"sync"
	"sync/atomic"

	"github.com/larder/larder/memcache/internal/entry"
	"github.com/larder/larder/memcache/internal/tally"
)

// A Monitor keeps a cache's policies from doing worse than LRU. It runs a shadow
// LRU cache on a sample of the keys, compares the two at each lookup, and says what
// share of the cache to keep by recency alone. It also keeps the policies' clock.
//
// It starts at the first eviction, and costs nothing before. It is safe for
// concurrent use, and nobody waits for it: an event that finds it busy is dropped.
type Monitor struct {
	tick      atomic.Uint32
	threshold atomic.Uint32 // a key is sampled if its mixed hash is lower; zero while stopped
	share     atomic.Uint32 // the comparison's verdict, in units of 1/shareUnit
	blindRun  atomic.Uint32 // likewise; a blindRun
	restored  atomic.Bool   // entries have been set as in a warm restart
	lookups   tally.Tally

	_          [128]byte // keeps the lock off the cache line that every hit reads
	mu         sync.Mutex
	comparison *comparison // nil while stopped
	hits       float64     // in ticks, since hits last moved the clock
	hitsCredit int         // how many ticks they may still move it
}

const shareUnit = 256

const (
	// The clock moves ticksPerCache ticks while a cacheful of keys is admitted, or
	// hit. That keeps the calendar within about 1% of true LRU order.
	ticksPerCache = 128
	// While the calendar is not in use, it moves so many ticks at once. Each move
	// makes the next hit write to its entry, which popular keys' readers share.
	coarseStep = 4
	// Hits may move it hitTicks for each tick of admissions, and save up
	// maxHitsCredit. So it soon stops in a cache that is only read.
	hitTicks, maxHitsCredit = 4, 256
)

// Init tells m where the cache counts its lookups.
func (m *Monitor) Init(lookups tally.Tally) { m.lookups = lookups }

// Now returns the policies' time.
func (m *Monitor) Now() entry.Tick { return entry.Tick(m.tick.Load()) }

// Samples reports whether the monitor wants to hear of the key with this hash.
func (m *Monitor) Samples(hash uint32) bool { return hash*0x85ebca6b < m.threshold.Load() }

// Hit reports a hit on a sampled entry that had lain unused for age ticks, which
// is more than zero.
func (m *Monitor) Hit(hash uint32, cost int64, age entry.Tick) {
	c := m.enter()
	if c == nil {
		return
	}
	defer m.leave()
	c.hit(hash, cost, age)
	m.hits += ticksPerCache / max(c.sample, smallCache)
	if m.hits >= float64(m.step()) {
		ticks := min(int(m.hits), m.hitsCredit)
		m.hits -= math.Floor(m.hits)
		m.hitsCredit -= ticks
		if ticks > 0 {
			m.tick.Add(uint32(ticks))
		}
	}
}

// Miss reports a miss of a sampled key.
func (m *Monitor) Miss(hash uint32) {
	if c := m.enter(); c != nil {
		c.miss(hash)
		m.leave()
	}
}

// Added reports that a sampled key was added, perhaps as in a warm restart.
func (m *Monitor) Added(hash uint32, cost int64, restored bool) {
	if c := m.enter(); c != nil {
		c.add(hash, cost, restored)
		m.leave()
	}
}

// Updated reports that a sampled key was set again.
func (m *Monitor) Updated(hash uint32, cost int64) {
	if c := m.enter(); c != nil {
		c.put(hash, cost)
		m.leave()
	}
}

// Removed reports that a sampled key left for a reason other than eviction.
func (m *Monitor) Removed(hash uint32) {
	if c := m.enter(); c != nil {
		c.lru.Delete(hash)
		m.leave()
	}
}

// Restoring reports that an entry is about to be set as in a warm restart.
func (m *Monitor) Restoring() {
	if !m.restored.Load() {
		m.restored.Store(true)
	}
}

// Stop forgets all that has been learned, and frees the shadow.
func (m *Monitor) Stop() {
	if m.threshold.Load() == 0 {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.comparison = nil
	m.threshold.Store(0)
	m.share.Store(0)
	m.blindRun.Store(noRun)
}

// enter locks m and returns its comparison, unless m is busy or stopped.
func (m *Monitor) enter() *comparison {
	if !m.mu.TryLock() {
		return nil
	}
	c := m.comparison
	if c == nil {
		m.mu.Unlock()
	}
	return c
}

// leave publishes the verdict and unlocks m. It writes only for a real change,
// since every hit reads that cache line.
func (m *Monitor) leave() {
	c := m.comparison
	if share := uint32(min(max(c.balance, 0), 1) * shareUnit); share != m.share.Load() {
		m.share.Store(share)
	}
	if c.run != m.blindRun.Load() {
		m.blindRun.Store(c.run)
	}
	m.mu.Unlock()
}

func (m *Monitor) wantsRecency() bool { return m.share.Load() > 0 || m.blindRun.Load() != noRun }

// step returns how many ticks the clock moves at once.
func (m *Monitor) step() int {
	if m.wantsRecency() {
		return 1
	}
	return coarseStep
}

// advance moves the clock for admissions.
func (m *Monitor) advance(ticks int) {
	m.tick.Add(uint32(ticks))
	if m.threshold.Load() != 0 && m.enter() != nil {
		m.hitsCredit = min(m.hitsCredit+hitTicks*ticks, maxHitsCredit)
		m.leave()
	}
}

// resize tells the monitor how much the cache holds when it is full, with a cost
// of zero if costs do not matter. It starts the monitor if need be.
func (m *Monitor) resize(entries int, cost float64) {
	if entries < 2 {
		m.Stop()
		return
	}
	if !m.mu.TryLock() {
		return
	}
	defer m.leave()
	if old := m.comparison; old == nil || !old.suits(entries, cost > 0) {
		c := newComparison(entries, cost > 0)
		if old != nil {
			c.evidence = old.evidence
		} else if m.filledBlind(entries) {
			c.blind, c.run = blindToStart, firstRun
		}
		m.comparison, m.hitsCredit = c, maxHitsCredit
		m.threshold.Store(uint32(c.rate * math.MaxUint32))
	}
	m.comparison.resize(entries, cost)
}

// filledBlind reports whether most of the cache's entries came by blind sets.
func (m *Monitor) filledBlind(entries int) bool {
	hits, misses := m.lookups.Sum(tally.Hit), m.lookups.Sum(tally.Miss)
	warmRestart := m.restored.Load() && hits+misses == 0
	return misses < int64(entries)*3/4 && !warmRestart
}
