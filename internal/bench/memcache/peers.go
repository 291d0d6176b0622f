package main

import (
	"time"

	"github.com/Yiling-J/theine-go"
	"github.com/dgraph-io/ristretto/v2"
	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/hashicorp/golang-lru/v2/expirable"
	"github.com/maypok86/otter/v2"

	"github.com/larder/larder/internal/bench/harness"
	"github.com/larder/larder/memcache"
)

type key interface{ uint64 | string }

// A cache is any contender behind one indirect call. Each has its default
// settings: larder counts statistics, and a peer only if it always does.
type cache[K key] struct {
	get   func(K) bool
	set   func(K, uint64)
	wait  func() // for work that a set has left to the background
	close func()
}

type maker[K key] struct {
	name string
	make func(entries int) cache[K]
}

// makers returns the contenders, whose entries expire after ttl unless that is zero.
func makers[K key](ttl time.Duration) []maker[K] {
	return []maker[K]{
		{"larder", func(n int) cache[K] { return newLarder[K](n, ttl) }},
		{"otter", func(n int) cache[K] {
			opts := &otter.Options[K, uint64]{MaximumSize: n}
			if ttl > 0 {
				opts.ExpiryCalculator = otter.ExpiryWriting[K, uint64](ttl)
			}
			return newOtter(opts)
		}},
		{"theine", func(n int) cache[K] { return newTheine[K](n, ttl) }},
		{"ristretto", func(n int) cache[K] { return newRistretto[K](n, ttl) }},
		{"golang-lru", func(n int) cache[K] { return newLRU[K](n, ttl) }},
	}
}

func openLarder[K key](opts memcache.Options[K, uint64]) (*memcache.Cache[K, uint64], cache[K]) {
	c := harness.Must(memcache.New(opts))
	return c, cache[K]{
		get:   func(k K) bool { _, ok := c.Get(k); return ok },
		set:   func(k K, v uint64) { harness.Check(c.Set(k, v, 1)) },
		wait:  func() {},
		close: func() { harness.Check(c.Close()) },
	}
}

func newLarder[K key](n int, ttl time.Duration) cache[K] {
	_, plain := openLarder(memcache.Options[K, uint64]{MaxEntries: n, TTL: ttl})
	return plain
}

// newRetainingLarder retains and releases at each get.
func newRetainingLarder[K key](n int) cache[K] {
	c, retaining := openLarder(memcache.Options[K, uint64]{MaxEntries: n})
	retaining.get = func(k K) bool {
		ref, err := c.GetAndRetain(k)
		return err == nil && ref.Release() == nil
	}
	return retaining
}

func newOtter[K key](opts *otter.Options[K, uint64]) cache[K] { return wrapOtter(otter.Must(opts)) }

func wrapOtter[K key](c *otter.Cache[K, uint64]) cache[K] {
	return cache[K]{
		get:   func(k K) bool { _, ok := c.GetIfPresent(k); return ok },
		set:   func(k K, v uint64) { c.Set(k, v) },
		wait:  c.CleanUp,
		close: func() { c.StopAllGoroutines() },
	}
}

func newTheine[K key](n int, ttl time.Duration) cache[K] {
	c := harness.Must(theine.NewBuilder[K, uint64](int64(n)).Build())
	return cache[K]{
		get:   func(k K) bool { _, ok := c.Get(k); return ok },
		set:   func(k K, v uint64) { c.SetWithTTL(k, v, 1, ttl) },
		wait:  c.Wait,
		close: c.Close,
	}
}

func newRistretto[K key](n int, ttl time.Duration) cache[K] {
	c := harness.Must(ristretto.NewCache(&ristretto.Config[K, uint64]{
		NumCounters: 10 * int64(n), MaxCost: int64(n), BufferItems: 64, IgnoreInternalCost: true,
	}))
	return cache[K]{
		get:   func(k K) bool { _, ok := c.Get(k); return ok },
		set:   func(k K, v uint64) { c.SetWithTTL(k, v, 1, ttl) },
		wait:  c.Wait,
		close: c.Close,
	}
}

func newLRU[K key](n int, ttl time.Duration) cache[K] {
	if ttl > 0 {
		c := expirable.NewLRU[K, uint64](n, nil, ttl)
		return cache[K]{
			get:   func(k K) bool { _, ok := c.Get(k); return ok },
			set:   func(k K, v uint64) { c.Add(k, v) },
			wait:  func() {},
			close: c.Purge, // its goroutine cannot be stopped, and would keep the entries
		}
	}
	c := harness.Must(lru.New[K, uint64](n))
	return cache[K]{
		get:   func(k K) bool { _, ok := c.Get(k); return ok },
		set:   func(k K, v uint64) { c.Add(k, v) },
		wait:  func() {},
		close: func() {},
	}
}

// fill sets the keys from first up to but not including end, slowly enough that
// ristretto drops none.
func (c cache[K]) fill(first, end int, keyOf func(uint64) K) {
	for i := first; i < end; i++ {
		c.set(keyOf(uint64(i)), 1)
		if i%1024 == 0 {
			c.wait()
		}
	}
	c.wait()
}

func (c cache[K]) getOrSet(k K, v uint64) (hit bool) {
	hit = c.get(k)
	if !hit {
		c.set(k, v)
	}
	return hit
}
