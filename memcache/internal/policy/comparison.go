package policy

import "github.com/larder/larder/memcache/internal/entry"

// A comparison weighs the cache against an LRU cache of the same size, on a sample of
// the keys.
//
//   - A regret is a miss that LRU would have hit. It raises the share of the cache
//     that is kept by recency alone.
//   - A win is a hit that LRU would have missed. It lowers the share, by less. So
//     the share can come to rest only where wins outnumber regrets.
//   - A return adds an evicted key again, which LRU would have lost too. A cache that
//     has become LRU has no wins, so returns lower the share, to see if some are to be
//     had. If that has lately brought more regrets than wins, it is tried seldom.
//   - A blind set adds a key that was not missed first. Such keys are read later, if
//     at all, and a regret would come too late for a whole batch of them. So a run of
//     blind sets raises the share at once.
//
// Its numbers are in cachefuls.
type comparison struct {
	unit    float64 // the part of a cacheful that one sampled key stands for
	credit  float64 // how far below zero wins may take the balance
	balance float64 // regrets less wins and returns, each times its gain
	debt    float64 // regrets less wins; while there is much, wins and returns only pay it off
	restart float64 // while it is above zero, a warm restart is going on
	run     run

	missed    []uint32 // the latest hashes missed, to tell which sets are blind
	regretted []regret // the latest regrets
}

// A regret is remembered because LRU would go on holding its key. The key's next miss is
// then a regret too, even if the ghost has grown too old to show that.
type regret struct {
	hash uint32
	at   entry.Tick
}

// An Origin says how a new entry came to the cache.
type Origin uint8

// The origins.
const (
	Set      Origin = iota // by a set, which may or may not follow a miss
	Loaded                 // by a load, which does
	Restored               // as in a warm restart
)

// These were chosen with package workload's search and the traces of
// docs/hit-ratios.svg. On the traces, the comparison costs under 0.1 points.
const (
	// One key in samplePart is sampled, but at least minSample of each cacheful.
	samplePart, minSample = 128.0, 512
	// So many misses of sampled keys can be waiting for their sets.
	maxMissed = 256

	// How many entries' room an event moves to recency, or away from it.
	regretGain, winGain, returnGain = 6, -4, -1
	// Wins build a credit of a cacheful, or of minCredit entries, so that a few regrets
	// change nothing.
	minCredit = 128
	// A balance above 1 makes the cache LRU, with something to spare.
	lruBalance = 1.1
	// A return pays off debtGain. Where LRU is the better, trying the queues again then
	// costs 3 hits for every 100 returns. Returns lower the share only below freeDebt. Wins
	// do so below deepDebt, or the first few after a lost batch would lose the next one too.
	debtGain, freeDebt, deepDebt, maxDebt = -1.0 / 32, 0.05, 0.2, 2

	// A cache starts as LRU if this share of its first entries were hit only once or twice.
	readBackShare = 0.35
	// A warm restart is over when there has been a lookup for so many restored entries.
	// A regret counts for more, since it shows that the latest are wanted after all.
	restartLookup, restartRegret = 32, 256
)

// A filling says how a cache came to be full.
type filling struct {
	lookups     float64 // for each entry
	restored    bool    // some entries were set as in a warm restart
	blind       bool    // most came by blind sets
	latestBlind bool    // most of the last tenth did
}

// newComparison judges by how the cache was filled, since the first regrets would
// come too late for a batch.
func newComparison(f filling, survey []surveyed) *comparison {
	readBack := 0
	for _, e := range survey {
		if e.hits > 0 && e.hits < entry.MaxHits {
			readBack++
		}
	}
	switch restart := 1 - restartLookup*f.lookups; {
	case f.restored && restart > 0:
		return &comparison{restart: restart}
	case f.blind:
		return &comparison{run: run{kind: firstRun, blind: blindToStart}}
	case float64(readBack) > readBackShare*float64(len(survey)):
		return &comparison{balance: lruBalance}
	case f.latestBlind:
		return &comparison{run: run{kind: laterRun, blind: blindToStart}}
	}
	return &comparison{}
}

// resize returns the fraction of the keys to sample in a cache of so many entries.
func (c *comparison) resize(entries int) (rate float64) {
	n := float64(entries)
	rate = min(max(1/samplePart, minSample/n), 1)
	c.unit, c.credit = 1/(rate*n), max(1, minCredit/n)
	if sample := int(rate * n); sample > 2*len(c.regretted) {
		c.missed, c.regretted = make([]uint32, min(sample, maxMissed)), make([]regret, sample)
	}
	return rate
}

// A verdict is a runKind in its low byte, and above that the share of the cache that
// regrets ask for, in units of 1/shareUnit. Zero asks for no recency at all.
type verdict uint32

const shareUnit = 256

func (v verdict) run() runKind   { return runKind(v & 0xff) }
func (v verdict) share() float64 { return float64(v>>8) / shareUnit }

func (c *comparison) verdict() verdict {
	v := verdict(min(max(int(c.balance*shareUnit), 0), shareUnit)) << 8
	if c.run.kind == settledRun {
		return v
	}
	return v | verdict(c.run.kind)
}

// hit notes a hit on an entry, which has so many hits with this one.
func (c *comparison) hit(inLRU presence, hits uint8) {
	c.endRestart(restartLookup)
	switch {
	case inLRU == dropped:
		if c.debt <= deepDebt {
			c.addBalance(winGain)
		}
		c.addDebt(-1)
		c.run.addBlind(winGain, c.unit)
	case hits < entry.MaxHits: // an entry in heavy use is spared, and says nothing of the run
		c.run.read(c.unit)
	}
}

func (c *comparison) miss(hash uint32, inLRU presence) {
	*c.missSlot(hash) = hash
	if inLRU == held {
		c.endRestart(restartRegret)
		c.addBalance(regretGain)
		if !c.run.active() {
			c.addDebt(1)
		}
		c.run.read(readHits / readRegrets)
		return
	}
	c.endRestart(restartLookup)
}

// returned notes a return that stands for so many.
func (c *comparison) returned(keys float64) {
	c.addDebt(keys * debtGain)
	if c.balance > 0 && c.debt <= freeDebt {
		c.addBalance(keys * returnGain)
	}
}

func (c *comparison) add(hash uint32, from Origin) {
	switch slot := c.missSlot(hash); {
	case *slot == hash, from == Loaded:
		*slot = 0
		if c.run.refill(c.unit) {
			// Only returns are to end LRU. At once, the hot queue would fill with the batch.
			c.balance = max(c.balance, lruBalance)
		}
	case from == Restored && c.restart > 0:
		c.restart += c.unit // it comes in order of worth, so the latest is not the best
	default:
		c.run.sets += c.unit
		c.run.addBlind(1, c.unit)
	}
}

func (c *comparison) missSlot(hash uint32) *uint32 { return &c.missed[hash%uint32(len(c.missed))] }

func (c *comparison) addBalance(gain float64) {
	c.balance = min(max(c.balance+gain*c.unit, -c.credit), lruBalance)
}

func (c *comparison) addDebt(gain float64) { c.debt = min(max(c.debt+gain*c.unit, 0), maxDebt) }

func (c *comparison) regretSlot(hash uint32) *regret {
	return &c.regretted[hash%uint32(len(c.regretted))]
}

// endRestart takes a step toward the end of a warm restart.
func (c *comparison) endRestart(gain float64) {
	if c.restart > 0 {
		c.restart -= gain * c.unit
	}
}
