package memcache_test

import (
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/race"
	"github.com/larder/larder/memcache"
	"github.com/larder/larder/memcache/internal/workload"
)

var (
	lruEntries   = flag.Int("lru.entries", 500, "size of the cache that is compared with LRU")
	lruSeeds     = flag.Int("lru.seeds", 60, "how many random workloads to compare it on")
	lruCachefuls = flag.Int("lru.cachefuls", 20, "how many cachefuls of keys each phase sets")
	lruShards    = flag.Int("lru.shards", 1, "how many shards to split it into")
)

// A keyCache sets each key at the same cost.
type keyCache struct {
	c    *memcache.Cache[int, int]
	cost int64
}

// intKey keeps apart, in 31 bits, the ranges of keys that a workload uses.
func intKey(key uint64) int { return int((key>>40<<27 ^ key) & math.MaxInt32) }

func (k keyCache) Get(key uint64) bool { return has(k.c, intKey(key)) }
func (k keyCache) Remove(key uint64)   { _ = k.c.Remove(intKey(key)) }
func (k keyCache) Set(key uint64)      { _ = k.c.Set(intKey(key), 0, k.cost) }

// compareWithLRU runs the workloads in turn, and checks each to be within 3 points.
func compareWithLRU(t *testing.T, entries int, seed uint64, workloads ...workload.Workload) []workload.Result {
	t.Helper()
	c := open(t, memcache.Options[int, int]{MaxEntries: entries})
	c.Split(*lruShards)
	return replayWithin(t, 3, keyCache{c, 1}, entries, seed, workloads...)
}

// replayWithin runs the workloads in turn, and checks each to be within so many points of LRU.
func replayWithin(t *testing.T, points float64, c keyCache, entries int, seed uint64, workloads ...workload.Workload) []workload.Result {
	t.Helper()
	var phases []workload.Phase
	for _, w := range workloads {
		phases = append(phases, workload.Phase{Workload: w, Cachefuls: *lruCachefuls})
	}
	results := workload.Replay(c, entries, seed, phases...)
	for i, r := range results {
		report := t.Logf
		if r.Cache < r.LRU-points {
			report = t.Errorf
		}
		report("seed %d, phase %d: %.1f%% against LRU's %.1f%% on %s", seed, i, r.Cache, r.LRU, workloads[i].Name)
	}
	return results
}

var writeFirst = []workload.Workload{
	workload.Delayed(0.1, false),
	workload.Window(0.5, 4, false),
	workload.Mix(workload.Delayed(0.2, false), workload.Hot(0.25, true)),
	workload.Batches(0.5, 4, workload.Shuffled, false),
	workload.Batches(0.5, 1, workload.Forward, false),
}

func TestKeysWrittenFirstAreFoundAsByLRU(t *testing.T) {
	for _, w := range writeFirst {
		compareWithLRU(t, *lruEntries, 0, w)
	}
}

func TestCacheTurnsIntoLRUAndBack(t *testing.T) {
	skipUnderRace(t)
	for _, w := range writeFirst {
		results := compareWithLRU(t, *lruEntries, 0, workload.Zipf(20), w, workload.Loop(1.5), w, workload.Zipf(20))
		atLeast(t, "on a loop after "+w.Name, results[2].Cache/100, 0.3)
		atLeast(t, "on popular keys after "+w.Name, results[4].Cache/100, results[4].LRU/100+0.02)
	}
}

// skipUnderRace spares the detector long replays, which have one goroutine.
func skipUnderRace(t *testing.T) {
	if race.Enabled {
		t.Skip("slow, and has nothing for the race detector")
	}
}

func TestRandomWorkloadsAreWithinThreePointsOfLRU(t *testing.T) {
	skipUnderRace(t)
	for seed := range uint64(*lruSeeds) {
		r := rand.New(rand.NewPCG(seed, 7))
		w := workload.Random(r)
		if seed%2 == 0 {
			compareWithLRU(t, *lruEntries, seed, w)
			continue
		}
		before := []workload.Workload{workload.Zipf(20), workload.Loop(1.5), workload.Hot(0.9, true), workload.Random(r)}
		compareWithLRU(t, *lruEntries, seed, before[r.IntN(len(before))], w)
	}
}

// Sets that follow a miss look like a scan, until the first of them is missed again. So
// a cacheful of them may be lost when they follow other use.
func TestKeysLookedUpBeforeTheyAreSetAreFound(t *testing.T) {
	skipUnderRace(t)
	for _, w := range []workload.Workload{workload.Delayed(0.4, false), workload.Batches(0.9, 1, workload.Forward, false)} {
		c := open(t, memcache.Options[int, int]{MaxEntries: *lruEntries})
		replayWithin(t, 1, keyCache{c, 1}, *lruEntries, 0, workload.LookFirst(w))
	}
	for seed := range uint64(*lruSeeds / 3) {
		c, w := open(t, memcache.Options[int, int]{MaxEntries: *lruEntries}), workload.RandomAlone(rand.New(rand.NewPCG(seed, 8)))
		replayWithin(t, 3, keyCache{c, 1}, *lruEntries, seed, workload.Zipf(20), workload.LookFirst(w))
	}
}

func TestImportsThatKeepInterruptingOtherUseAreNotAllLost(t *testing.T) {
	skipUnderRace(t)
	imports := workload.LookFirst(workload.Batches(0.8, 3, workload.Forward, false))
	c := open(t, memcache.Options[int, int]{MaxEntries: 500})
	w := workload.Mix(workload.Times(6*500, workload.Zipf(10)), workload.Times(4*400, imports))
	r := workload.Replay(keyCache{c, 1}, 500, 0, workload.Phase{Workload: w, Cachefuls: 150})[0]
	t.Logf("%.1f%% against LRU's %.1f%%", r.Cache, r.LRU)
	atLeast(t, "where losing each import costs 14 points", r.Cache/100, r.LRU/100-0.05)
}

func TestAbandonedKeysGiveWayToKeysThatAreSeldomRead(t *testing.T) {
	c := open(t, memcache.Options[int, int]{MaxEntries: 500})
	replayWithin(t, 3, keyCache{c, 1}, 500, 0, workload.Hot(0.9, true), workload.Sparse(0.7, 10))
}

func TestShardsAndCostsDoNotHideRegrets(t *testing.T) {
	const entries, cost = 1200, math.MaxInt32
	c := open(t, memcache.Options[int, int]{MaxCost: entries * cost})
	c.Split(4)
	late := workload.LookFirst(workload.Delayed(0.2, false))
	results := replayWithin(t, 3, keyCache{c, cost}, entries, 0, workload.Loop(1.5), late, writeFirst[2])
	atLeast(t, "on the loop", results[0].Cache/100, 0.4)
}

func TestPopularKeysAreKeptBesideSetsThatNobodyReads(t *testing.T) {
	r := compareWithLRU(t, 500, 0, workload.Unread(), workload.Mix(workload.Zipf(20), workload.Unread()))[1]
	atLeast(t, "beside the sets", r.Cache/100, r.LRU/100+0.02)
}

func TestTinyCacheFollowsAChange(t *testing.T) {
	for _, w := range []workload.Workload{workload.Delayed(0.2, false), workload.LookFirst(workload.Delayed(0.3, false))} {
		c := open(t, memcache.Options[int, int]{MaxEntries: 20})
		phases := []workload.Phase{{Workload: workload.Zipf(20), Cachefuls: 20}, {Workload: w, Cachefuls: 200}}
		r := workload.Replay(keyCache{c, 1}, 20, 0, phases...)[1]
		atLeast(t, w.Name, r.Cache/100, r.LRU/100-0.03)
	}
}

func TestTinyCacheFindsKeysWrittenFirst(t *testing.T) {
	for _, entries := range []int{10, 24} {
		for _, w := range writeFirst {
			c := open(t, memcache.Options[int, int]{MaxEntries: entries})
			r := workload.Replay(keyCache{c, 1}, entries, 0, workload.Phase{Workload: w, Cachefuls: 200})[0]
			atLeast(t, fmt.Sprint(w.Name, " with room for ", entries), r.Cache/100, r.LRU/100-0.03)
		}
	}
}

func TestBatchesWrittenByComputeAreFound(t *testing.T) {
	c := open(t, memcache.Options[int, int]{MaxEntries: 500})
	for first := 0; first < 2500; first += 250 {
		for key := first; key < first+250; key++ {
			_, _, err := c.Compute(key, increment)
			check.OK(t, err)
		}
		atLeast(t, "in the batch", hitRatio(t, c, 250, func(i int) (int, int64) { return first + i, 1 }), 0.97)
	}
}
