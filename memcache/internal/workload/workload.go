// Package workload generates requests in which keys are written before they are
// read, and replays them against a cache and against LRU. Only tests use it.
//
//	w := workload.Random(seed)
//	got, lru := workload.Compare(cache, n, w)
package workload

import (
	"fmt"
	"math/rand/v2"
)

// A Cache is what a workload runs against.
type Cache interface {
	Get(key uint64) bool
	Set(key uint64)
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
	added         int // keys that LRU has admitted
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

func (r *run) set(key uint64) {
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

// Delayed sets a new key and gets the one that was set so many cachefuls earlier.
func Delayed(distance float64, refill bool) Workload {
	return Workload{fmt.Sprintf("Delayed(%.2f, %v)", distance, refill), func(r *run) func() {
		first := r.space()
		key, back := first, r.part(distance)
		return func() {
			r.set(key)
			if key >= first+back {
				r.get(key-back, refill)
			}
			key++
		}
	}}
}

// Window sets a new key and gets several at random among the latest.
func Window(size float64, gets int, refill bool) Workload {
	return Workload{fmt.Sprintf("Window(%.2f, %d, %v)", size, gets, refill), func(r *run) func() {
		first, count := r.space(), uint64(0)
		return func() {
			r.set(first + count)
			count++
			for range gets {
				r.get(first+count-1-r.Uint64N(min(count, r.part(size))), refill)
			}
		}
	}}
}

// An Order is how a batch is read.
type Order string

// The orders.
const (
	Forward  Order = "Forward"
	Backward Order = "Backward"
	Shuffled Order = "Shuffled"
)

// Batches sets a batch of new keys, reads it so many times over, and begins again.
func Batches(size float64, passes int, order Order, refill bool) Workload {
	return Workload{fmt.Sprintf("Batches(%.2f, %d, %s, %v)", size, passes, order, refill), func(r *run) func() {
		first, keys, at := r.space(), r.part(size), uint64(0)
		return func() {
			switch i := at % keys; {
			case at < keys:
				r.set(first + i)
			case order == Forward:
				r.get(first+i, refill)
			case order == Backward:
				r.get(first+keys-1-i, refill)
			default:
				r.get(first+r.Uint64N(keys), refill)
			}
			at++
			if at == keys*uint64(1+passes) {
				first, at = first+keys, 0
			}
		}
	}}
}

// Hot reads a fixed set of keys at random. Without refill, it sets them once.
func Hot(size float64, refill bool) Workload {
	return Workload{fmt.Sprintf("Hot(%.2f, %v)", size, refill), func(r *run) func() {
		first, keys, set := r.space(), r.part(size), uint64(0)
		return func() {
			if !refill && set < keys {
				r.set(first + set)
				set++
				return
			}
			r.get(first+r.Uint64N(keys), refill)
		}
	}}
}

// Zipf reads through the cache, from so many cachefuls of keys of unequal popularity.
func Zipf(size float64) Workload {
	return Workload{fmt.Sprintf("Zipf(%.0f)", size), func(r *run) func() {
		first, zipf := r.space(), rand.NewZipf(r.Rand, 1.01, float64(1+r.n/100), r.part(size))
		return func() { r.get(first+zipf.Uint64(), true) }
	}}
}

// Loop reads through the cache, round and round so many cachefuls of keys.
func Loop(size float64) Workload {
	return Workload{fmt.Sprintf("Loop(%.2f)", size), func(r *run) func() {
		first, keys, at := r.space(), r.part(size), uint64(0)
		return func() {
			r.get(first+at%keys, true)
			at++
		}
	}}
}

// Unread sets new keys and never reads them.
func Unread() Workload {
	return Workload{"Unread()", func(r *run) func() {
		key := r.space()
		return func() {
			r.set(key)
			key++
		}
	}}
}

// Mix takes turns between two workloads.
func Mix(a, b Workload) Workload {
	return Workload{"Mix(" + a.Name + ", " + b.Name + ")", func(r *run) func() {
		stepA, stepB := a.start(r), b.start(r)
		return func() {
			stepA()
			stepB()
		}
	}}
}

// Random draws a workload that writes keys before it reads them, alone or beside
// another.
func Random(r *rand.Rand) Workload {
	if r.IntN(2) == 0 {
		return writeFirst(r, 1)
	}
	others := []Workload{writeFirst(r, 0.5), Hot(0.5*r.Float64(), true), Hot(0.3*r.Float64(), false), Zipf(10), Loop(2 * r.Float64()), Unread()}
	return Mix(writeFirst(r, 0.5), others[r.IntN(len(others))])
}

func writeFirst(r *rand.Rand, maxSize float64) Workload {
	size, refill := maxSize*(0.02+0.98*r.Float64()), r.IntN(3) == 0
	switch r.IntN(3) {
	case 0:
		return Delayed(size, refill)
	case 1:
		return Window(size, 1+r.IntN(6), refill)
	}
	return Batches(size, 1+r.IntN(4), []Order{Forward, Backward, Shuffled}[r.IntN(3)], refill)
}
