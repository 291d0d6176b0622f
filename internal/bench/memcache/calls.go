package main

import (
	"context"

	"github.com/maypok86/otter/v2"

	"github.com/larder/larder/internal/bench/harness"
	"github.com/larder/larder/memcache"
)

// A call is what a workload does with a key. Of the peers, only otter is compared
// on more than get.
type call int

const (
	get call = iota
	load
	compute
)

// callers returns larder and otter, each with the call in place of its get.
func callers[K key](call call) []maker[K] {
	ctx := context.Background()
	source := func(context.Context, K) (uint64, error) { return 1, nil }
	return []maker[K]{
		{"larder", func(n int) cache[K] {
			c, contender := openLarder(memcache.Options[K, uint64]{MaxEntries: n})
			loader := harness.Must(memcache.NewLoader(c, memcache.LoaderOptions[K, uint64]{Load: source}))
			contender.get = func(k K) bool { _, err := loader.Get(ctx, k); return err == nil }
			if call == compute {
				increment := func(old uint64, _ bool) (uint64, memcache.Op) { return old + 1, memcache.Store }
				contender.get = func(k K) bool { _, ok, _ := c.Compute(k, increment); return ok }
			}
			return contender
		}},
		{"otter", func(n int) cache[K] {
			c := otter.Must(&otter.Options[K, uint64]{MaximumSize: n})
			contender := wrapOtter(c)
			var loader otter.Loader[K, uint64] = otter.LoaderFunc[K, uint64](source)
			contender.get = func(k K) bool { _, err := c.Get(ctx, k, loader); return err == nil }
			if call == compute {
				increment := func(old uint64, _ bool) (uint64, otter.ComputeOp) { return old + 1, otter.WriteOp }
				contender.get = func(k K) bool { _, ok := c.Compute(k, increment); return ok }
			}
			return contender
		}},
	}
}
