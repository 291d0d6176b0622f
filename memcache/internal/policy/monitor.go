package policy

import (
	"math"
	"sync"
	"sync/atomic"

	"github.com/larder/larder/memcache/internal/entry"
	"github.com/larder/larder/memcache/internal/proc"
	"github.com/larder/larder/memcache/internal/tally"
)

// A Monitor keeps a cache's policies from doing worse than LRU. Its census tells it
// which keys an LRU cache would hold. It compares the two caches at the lookups of a
// sample of the keys, and says what share of the cache to keep by recency alone. It
// also keeps the policies' clock.
//
// It starts at the first eviction, and costs nothing before. It is safe for
// concurrent use, and nobody waits for it: an event that finds it busy is dropped.
type Monitor struct {
	// These are written under mu, seldom, and read without it.
	tick      atomic.Uint32
	reach     atomic.Uint32          // LRU holds no key that has lain unused for more ticks
	threshold atomic.Uint32          // a key is sampled if its mixed hash is lower; zero while stopped
	verdict   atomic.Uint32          // the comparison's; zero while stopped
	census    atomic.Pointer[census] // nil while stopped

	restored atomic.Bool // entries have been set as in a warm restart
	lookups  tally.Tally
	// roomyMisses is how many misses there had been when the cache stopped being roomy.
	roomyMisses atomic.Int64

	_          [128]byte // keeps the lock off the cache line that every hit reads
	mu         sync.Mutex
	comparison *comparison // nil while stopped
	capacity   int64
	uses       float64 // in ticks, since uses of cached keys last moved the clock
	usesCredit int     // how many ticks they may still move it
}

const (
	// The clock moves ticksPerCache ticks while a cacheful of keys is admitted, or
	// used again. That keeps the calendar within about 1% of true LRU order.
	ticksPerCache = 128
	// While the calendar is not in use, it moves so many ticks at once. Each move
	// makes the next hit write to its entry, which popular keys' readers share.
	coarseStep = 4
	// Uses may move it useTicks for each tick of admissions, and save up
	// maxUsesCredit. So it soon stops in a cache that is only read.
	useTicks, maxUsesCredit = 4, 256
)

// Init tells m where the cache counts its lookups.
func (m *Monitor) Init(lookups tally.Tally) { m.lookups = lookups }

// Now returns the policies' time.
func (m *Monitor) Now() entry.Tick { return entry.Tick(m.tick.Load()) }

// Samples reports whether the monitor wants to hear of a miss of the key with this hash.
func (m *Monitor) Samples(hash uint32) bool { return hash*0x85ebca6b < m.threshold.Load() }

// Hit reports a hit on an entry that had lain unused for age ticks, which is more
// than zero. The hash is e's, which lies in another cache line at times.
func (m *Monitor) Hit(processor int, e *entry.Header, hash uint32, age entry.Tick) {
	census := m.census.Load()
	if census == nil {
		return
	}
	weight := int32(1)
	if census.made.byCost {
		weight = census.weight(1, e.CostHint())
	}
	census.move(processor, m.Now(), age, weight, weight)
	if m.Samples(hash) {
		m.compareHit(age, e.Hits())
	}
}

func (m *Monitor) compareHit(age entry.Tick, hits uint8) {
	if m.enter() {
		m.comparison.hit(m.inLRU(age), hits)
		m.noteUseLocked()
		m.leave()
	}
}

// Updated reports that an entry that had lain unused for age ticks was set again.
func (m *Monitor) Updated(hash uint32, oldCost, cost int64, age entry.Tick) {
	census := m.census.Load()
	if census == nil {
		return
	}
	census.move(proc.ID(), m.Now(), age, census.weight(1, oldCost), census.weight(1, cost))
	if m.Samples(hash) && m.enter() {
		m.noteUseLocked()
		m.leave()
	}
}

// Restoring reports that an entry is about to be set as in a warm restart.
func (m *Monitor) Restoring() {
	if !m.restored.Load() {
		m.restored.Store(true)
	}
}

// Stop forgets all that has been learned, and frees its memory.
func (m *Monitor) Stop() {
	if m.census.Load() == nil {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.comparison = nil
	m.census.Store(nil)
	m.threshold.Store(0)
	m.verdict.Store(0)
}

// A presence says whether an LRU cache would hold a key.
type presence int

const (
	dropped  presence = iota
	doubtful          // it is at the very end, where the census is too coarse to tell
	held
)

// inLRU tells whether LRU would hold a key that has lain unused for age ticks.
func (m *Monitor) inLRU(age entry.Tick) presence {
	switch reach := m.reach.Load(); {
	case uint32(age) > reach:
		return dropped
	case uint32(age)+coarseStep > reach:
		return doubtful
	}
	return held
}

// count adds keys that were used just now to the census.
func (m *Monitor) count(keys int, cost int64) {
	if census := m.census.Load(); census != nil {
		census.move(proc.ID(), m.Now(), 0, 0, census.weight(keys, cost))
	}
}

// uncount takes a key out of the census.
func (m *Monitor) uncount(cost int64, lastUse entry.Tick) {
	census, now := m.census.Load(), m.Now()
	if age := ageOf(lastUse, now); census != nil && m.inLRU(age) != dropped {
		census.move(proc.ID(), now, age, census.weight(1, cost), 0)
	}
}

// missed reports a miss of a sampled key.
func (m *Monitor) missed(hash uint32, inLRU presence) {
	if !m.enter() {
		return
	}
	last, now := m.comparison.regretSlot(hash), m.Now()
	if last.hash == hash {
		inLRU = max(inLRU, m.inLRU(now-last.at))
	}
	if inLRU == held {
		*last = regret{hash, now}
	}
	m.comparison.miss(hash, inLRU)
	m.leave()
}

// returned reports that a sampled key was added again, after it had lain unused for age ticks.
func (m *Monitor) returned(age entry.Tick) {
	if m.verdict.Load() == 0 || m.inLRU(age) != dropped || !m.enter() {
		return
	}
	keys := 1.0
	if uint32(age) > (historyDepth+2)*m.reach.Load() {
		keys = longLived / 2 // the history keeps few for so long
	}
	m.comparison.returned(keys)
	m.leave()
}

// added reports that a sampled key was added.
func (m *Monitor) added(hash uint32, from Origin) {
	if m.enter() {
		m.comparison.add(hash, from)
		m.leave()
	}
}

// enter locks m and reports true, unless m is busy or stopped.
func (m *Monitor) enter() bool {
	if !m.mu.TryLock() {
		return false
	}
	running := m.comparison != nil
	if !running {
		m.mu.Unlock()
	}
	return running
}

// leave publishes the verdict and unlocks m. It writes only for a real change,
// since every hit reads that cache line.
func (m *Monitor) leave() {
	if v := uint32(m.comparison.verdict()); v != m.verdict.Load() {
		m.verdict.Store(v)
	}
	m.mu.Unlock()
}

// step returns how many ticks the clock moves at once.
func (m *Monitor) step() int {
	if m.verdict.Load() != 0 {
		return 1
	}
	return coarseStep
}

// advance moves the clock for admissions, and reports false if m was busy.
func (m *Monitor) advance(ticks int) bool {
	if !m.mu.TryLock() {
		return false
	}
	defer m.mu.Unlock()
	m.usesCredit = min(m.usesCredit+useTicks*ticks, maxUsesCredit)
	m.advanceLocked(ticks)
	return true
}

// noteUseLocked moves the clock for the use of a sampled key.
func (m *Monitor) noteUseLocked() {
	m.uses += ticksPerCache * min(m.comparison.unit, 1.0/smallCache)
	if m.uses < float64(m.step()) {
		return
	}
	ticks := min(int(m.uses), m.usesCredit)
	m.uses -= math.Floor(m.uses)
	m.usesCredit -= ticks
	if ticks > 0 {
		m.advanceLocked(ticks)
	}
}

// advanceLocked moves the clock into the next period at most.
func (m *Monitor) advanceLocked(ticks int) {
	step, before := entry.Tick(min(ticks, coarseStep)), m.Now()
	now, reach := before+step, min(entry.Tick(m.reach.Load())+step, maxReach)
	if census := m.census.Load(); census != nil && periodOf(now) != periodOf(before) {
		census.begin(now)
		reach = census.reach(now, m.capacity, reach)
	}
	m.reach.Store(uint32(reach))
	m.tick.Store(uint32(now))
}

// resize tells the monitor the size of the full cache. It reports false if the monitor
// has to be started for that size.
func (m *Monitor) resize(s size) bool {
	if census := m.census.Load(); census == nil || !census.suits(s) {
		return false
	}
	if m.enter() {
		m.resizeLocked(s)
		m.leave()
	}
	return true
}

func (m *Monitor) resizeLocked(s size) {
	m.capacity = s.capacity
	rate := m.comparison.resize(s.entries)
	if threshold := uint32(rate * math.MaxUint32); threshold != m.threshold.Load() {
		m.threshold.Store(threshold)
	}
}

// start takes a new census from a survey of the full cache.
// Of its entries, so many came after it had stopped being roomy.
func (m *Monitor) start(s size, survey []surveyed, latest int) {
	if !m.mu.TryLock() {
		return
	}
	defer m.leave()
	if m.comparison == nil {
		m.comparison = newComparison(m.filling(s.entries, latest), survey)
	}
	m.usesCredit = maxUsesCredit
	m.reach.Store(maxReach)
	m.census.Store(newCensus(s, survey, m.Now()))
	m.resizeLocked(s)
}

// noteNearlyFull is called when the cache stops being roomy.
func (m *Monitor) noteNearlyFull() {
	if m.census.Load() == nil {
		m.roomyMisses.Store(m.lookups.Sum(tally.Miss))
	}
}

// filling tells how the cache came to be full.
func (m *Monitor) filling(entries, latest int) filling {
	hits, misses := m.lookups.Sum(tally.Hit), m.lookups.Sum(tally.Miss)
	return filling{
		lookups:     float64(hits+misses) / float64(entries),
		restored:    m.restored.Load(),
		blind:       4*misses < 3*int64(entries),
		latestBlind: 4*(misses-m.roomyMisses.Load()) < 3*int64(latest),
	}
}
