package policy

import (
	"cmp"
	"math"

	"github.com/larder/larder/memcache/internal/entry"
	"github.com/larder/larder/memcache/internal/shadow"
)

// A comparison weighs the cache against a shadow LRU cache of the same size.
//
//   - A regret is a miss that LRU would have hit. It raises the share of the cache
//     that is kept by recency alone.
//   - A win is a hit that LRU would have missed. It lowers the share, by less. So
//     the share can come to rest only where wins outnumber regrets.
//   - A blind set adds a key that was not missed first. Such keys are read later, if
//     at all, and a regret would come too late for a whole batch of them. So a run of
//     blind sets raises the share at once.
type comparison struct {
	lru     *shadow.LRU
	entries int     // in the cache when the shadow was made
	rate    float64 // the fraction of the keys that are sampled
	sample  float64 // how many of those a full cache holds
	byCost  bool

	missed  [64]uint32 // the latest hashes missed, to tell which sets are blind
	refills float64    // how often a miss has lately been followed by a set
	evidence
}

// evidence is what a comparison has found. Its numbers are in cachefuls.
type evidence struct {
	balance          float64 // regrets less wins, each times its gain
	blind            float64 // blind sets less the signs that the queues would do better
	run              blindRun
	runSets, runHits float64 // during the present run, or else the last
	sawLookup        bool
}

// A blindRun says whether there is a run of blind sets, and what it looks like. A
// scan and a batch that will be read look alike at first.
type blindRun = uint32

const (
	noRun      blindRun = iota
	firstRun            // it filled the cache
	laterRun            // it follows other use
	likelyScan          // likewise, and nothing was read during the run before
	readRun             // lookups are going on, and LRU would serve them
)

// These were chosen with package workload's search and the traces of
// docs/hit-ratios.svg, on which they cost 0.2 points.
const (
	// The shadow holds one key in samplePart, within these bounds.
	samplePart, minSample, maxSample = 64, 1024, 16384
	// It is too large by so many standard deviations of the sample, so that a key
	// that LRU would only just have kept is a regret whatever the sample's luck.
	sampleMargin = 2

	// How many entries' room an event moves to recency, or away from it. A cache that
	// is pure LRU has no wins, so a read-through set is its way back.
	regretGain, winGain, refillGain = 8, -4, -0.1
	// Wins build a credit of up to a cacheful, or of minCredit entries, so that a few
	// regrets change nothing. The excess above a share of 1 does the like for refills.
	minCredit, maxBalance = 512, 1.03

	// A run starts at blindToStart, but at no fewer than minBlindSets, and ends at zero.
	blindToStart, maxBlind, minBlindSets = 1.0 / 64, 1.0 / 8, 3
	// A run is being read after readHits. It was a scan if it got to scanSets without.
	readHits, scanSets = 0.06, 0.5
)

func newComparison(entries int, byCost bool) *comparison {
	sample := min(max(entries/samplePart, minSample), maxSample, entries)
	return &comparison{
		lru: shadow.New(sample * 3 / 2), entries: entries, rate: float64(sample) / float64(entries),
		byCost: byCost, refills: 1,
	}
}

// suits reports whether the shadow will do for a cache of so many entries.
func (c *comparison) suits(entries int, byCost bool) bool {
	return byCost == c.byCost && entries <= c.entries+c.entries/3 && entries >= c.entries/2
}

func (c *comparison) resize(entries int, cost float64) {
	c.sample = c.rate * float64(entries)
	margin := 1 + sampleMargin*math.Sqrt((1-c.rate)/c.sample)
	c.lru.SetCapacity(cmp.Or(cost, float64(entries)) * c.rate * margin)
}

func (c *comparison) hit(hash uint32, cost int64, age entry.Tick) {
	c.sawLookup = true
	if c.lru.Get(hash) {
		if c.run != noRun {
			c.runHits += 1 / c.sample
			if c.runHits >= readHits {
				c.run = readRun
			}
		}
		return
	}
	// LRU cannot have lost a key in half a cacheful, so that was a dropped event.
	won := c.lru.Full() && float64(age) >= min(ticksPerCache/2, 2*c.sample)
	if won {
		c.addBalance(winGain)
		c.addBlind(winGain)
	}
	// LRU would have had the key set again only if that is what follows a miss.
	if !won || c.refills > 0.5 {
		c.put(hash, cost)
	}
}

func (c *comparison) miss(hash uint32) {
	c.sawLookup = true
	c.refills -= c.refills / 32
	*c.missSlot(hash) = hash
	if c.lru.Get(hash) {
		c.addBalance(regretGain)
	}
}

func (c *comparison) add(hash uint32, cost int64, restored bool) {
	switch slot := c.missSlot(hash); {
	case *slot == hash:
		*slot = 0
		c.refills = min(c.refills+1.0/32, 1)
		c.addBlind(-1)
		if c.balance > 0 {
			c.addBalance(refillGain)
		}
	case restored && !c.sawLookup:
		// A warm restart comes in order of worth, so the latest is not the best.
	default:
		if c.run != noRun {
			c.runSets += 1 / c.sample
		}
		c.addBlind(1)
	}
	c.put(hash, cost)
}

func (c *comparison) put(hash uint32, cost int64) {
	if !c.byCost {
		cost = 1
	}
	c.lru.Put(hash, float32(cost))
}

func (c *comparison) missSlot(hash uint32) *uint32 { return &c.missed[hash%uint32(len(c.missed))] }

func (c *comparison) addBalance(gain float64) {
	c.balance = min(max(c.balance+gain/c.sample, -max(1, minCredit/c.sample)), maxBalance)
}

// addBlind starts and ends the runs.
func (c *comparison) addBlind(gain float64) {
	c.blind = min(max(c.blind+gain/c.sample, 0), maxBlind)
	switch {
	case c.blind == 0:
		c.run = noRun
	case c.run == noRun && c.blind >= max(blindToStart, minBlindSets/c.sample):
		c.run = laterRun
		if c.runSets > scanSets && c.runHits < readHits {
			c.run = likelyScan
		}
		c.runSets, c.runHits = 0, 0
	}
}
