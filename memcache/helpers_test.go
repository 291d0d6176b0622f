package memcache_test

import (
	"sync"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/memcache"
)

func open[K comparable, V any](t testing.TB, opts memcache.Options[K, V]) *memcache.Cache[K, V] {
	t.Helper()
	c, err := memcache.New(opts)
	check.OK(t, err)
	t.Cleanup(func() {
		c.CheckInvariants(t)
		check.OK(t, c.Close())
	})
	return c
}

func has[K comparable, V any](c *memcache.Cache[K, V], key K) bool {
	_, found := c.Get(key)
	return found
}

// fill sets the keys in [first, end) to themselves, at cost 1.
func fill(t testing.TB, c *memcache.Cache[int, int], first, end int) {
	t.Helper()
	for k := first; k < end; k++ {
		check.OK(t, c.Set(k, k, 1))
	}
}

type call[K, V any] struct {
	Key   K
	Value V
	Why   memcache.Reason
}

// A recorder notes the calls of Finalize.
type recorder[K comparable, V any] struct {
	mu    sync.Mutex
	calls []call[K, V]
}

func (r *recorder[K, V]) finalize(key K, value V, why memcache.Reason) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.calls = append(r.calls, call[K, V]{key, value, why})
}

func (r *recorder[K, V]) take() []call[K, V] {
	r.mu.Lock()
	defer r.mu.Unlock()
	calls := r.calls
	r.calls = nil
	return calls
}

// want checks the calls since it was last used.
func (r *recorder[K, V]) want(t testing.TB, calls ...call[K, V]) {
	t.Helper()
	check.Equal(t, "finalized", r.take(), calls)
}

func openRecorded[K comparable, V any](t testing.TB, opts memcache.Options[K, V]) (*memcache.Cache[K, V], *recorder[K, V]) {
	t.Helper()
	r := new(recorder[K, V])
	opts.Finalize = r.finalize
	return open(t, opts), r
}

type intCall = call[int, int]
