// Package workload generates requests in which keys are written before they are
// read, and replays them against a cache and against LRU. Only tests use it.
//
//	w := workload.Random(r)
//	results := workload.Replay(cache, n, seed, workload.Phase{w, 20})
package workload

import "math/rand/v2"

// A Cache is what a workload runs against.
type Cache interface {
	Get(key uint64) bool
	Set(key uint64)
	Remove(key uint64)
}

// A Workload makes requests that suit a cache of n entries.
type Workload struct {
	Name string
	// start returns a function that makes the next few requests.
	start func(r *run) (step func())
}

// A run is one replay of a workload against a cache and an LRU of the same size.
type run struct {
	*rand.Rand
	n             int
	cache, lru    Cache
	spaces        uint64
	added         int  // keys that LRU has admitted
	lookFirst     bool // each set follows a get of its key
	gets          int
	hits, lruHits int
}

// space returns the first of a range of keys that nothing has used.
func (r *run) space() uint64 {
	r.spaces++
	return r.spaces<<40 | 1<<39
}

// part returns a fraction of the cache's size.
func (r *run) part(f float64) uint64 { return uint64(max(1, f*float64(r.n))) }

func (r *run) remove(key uint64) {
	r.cache.Remove(key)
	r.lru.Remove(key)
}

func (r *run) set(key uint64) {
	if r.lookFirst {
		r.get(key, false)
	}
	r.added++
	r.cache.Set(key)
	r.lru.Set(key)
}

// get reads key from both caches. If refill is set, the one that misses sets it.
func (r *run) get(key uint64, refill bool) {
	r.gets++
	if r.cache.Get(key) {
		r.hits++
	} else if refill {
		r.cache.Set(key)
	}
	if r.lru.Get(key) {
		r.lruHits++
	} else if refill {
		r.added++
		r.lru.Set(key)
	}
}

// A Phase is a workload that lasts until LRU has been given so many cachefuls.
type Phase struct {
	Workload
	Cachefuls int
}

// A Result has the hit ratios of one phase, in percent.
type Result struct{ Cache, LRU float64 }

// Replay runs the phases in turn against cache, which has room for n entries.
func Replay(cache Cache, n int, seed uint64, phases ...Phase) []Result {
	r := &run{Rand: rand.New(rand.NewPCG(seed, 0)), n: n, cache: cache, lru: newLRU(n)}
	var results []Result
	for _, p := range phases {
		r.added, r.gets, r.hits, r.lruHits = 0, 0, 0, 0
		step := p.start(r)
		for r.added < p.Cachefuls*n && r.gets < 10*p.Cachefuls*n {
			step()
		}
		gets := float64(max(r.gets, 1)) / 100
		results = append(results, Result{float64(r.hits) / gets, float64(r.lruHits) / gets})
	}
	return results
}
