package memcache

import (
	"errors"
	"slices"
	"sync"
	"testing"

	"github.com/google/go-cmp/cmp"
)

func open[K comparable, V any](t testing.TB, opts Options[K, V]) *Cache[K, V] {
	t.Helper()
	c, err := New(opts)
	ok(t, err)
	t.Cleanup(func() {
		checkInvariants(t, c)
		ok(t, c.Close())
	})
	return c
}

func ok(t interface {
	Helper()
	Fatal(...any)
}, err error,
) {
	if err != nil {
		t.Helper() // too slow for the loops that call this
		t.Fatal(err)
	}
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func wantErr(t testing.TB, err error, targets ...error) {
	t.Helper()
	for _, target := range targets {
		if !errors.Is(err, target) {
			t.Errorf("error %v does not match %v", err, target)
		}
	}
}

func same[T any](t testing.TB, what string, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("%s (-want +got):\n%s", what, diff)
	}
}

func has[K comparable, V any](c *Cache[K, V], key K) bool {
	_, found := c.Get(key)
	return found
}

// fill sets the keys in [first, end) to themselves, at cost 1.
func fill(t testing.TB, c *Cache[int, int], first, end int) {
	t.Helper()
	for k := first; k < end; k++ {
		ok(t, c.Set(k, k, 1))
	}
}

type call[K, V any] struct {
	Key   K
	Value V
	Why   Reason
}

// A recorder notes the calls of Finalize.
type recorder[K comparable, V any] struct {
	mu    sync.Mutex
	calls []call[K, V]
}

func (r *recorder[K, V]) finalize(key K, value V, why Reason) {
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
	same(t, "finalized", r.take(), calls)
}

func openRecorded[K comparable, V any](t testing.TB, opts Options[K, V]) (*Cache[K, V], *recorder[K, V]) {
	t.Helper()
	r := new(recorder[K, V])
	opts.Finalize = r.finalize
	return open(t, opts), r
}

type intCall = call[int, int]

// checkInvariants checks that the table, the queues, the deadlines and the sums
// of a cache at rest agree.
func checkInvariants[K comparable, V any](t interface{ Errorf(string, ...any) }, c *Cache[K, V]) {
	c.mu.Lock()
	defer c.mu.Unlock()
	var all usage
	queued, timed, queuedCost := 0, 0, uint64(0)
	table := c.table.Load()
	for e := range table.all() {
		all.add(usage{costLow: uint64(e.cost), entries: 1})
		if table.find(e.key, e.hash) != e || e.state.Load()&(closing|writing) != 0 {
			t.Errorf("key %v is in the table but cannot be used", e.key)
		}
		if q := c.policy.queueOf(e.place); q != nil {
			queuedCost += uint64(e.cost)
			if queued++; *q.at(e.place.detail()) != e {
				t.Errorf("key %v is not where its place says", e.key)
			}
		} else if e.place != aside || e.state.Load()&parked == 0 || !c.retained(e) {
			t.Errorf("key %v is on no queue, and no release will put it back", e.key)
		}
		if d := e.deadline.Load(); d != nil {
			if timed++; !slices.Contains(c.expiry.heap, d) || c.expiry.heap[d.index] != d {
				t.Errorf("the deadline of key %v is not on the heap", e.key)
			}
		}
	}
	if sum := c.policy.cold.cost + c.policy.hot.cost; sum != queuedCost {
		t.Errorf("the queues cost %d, but say %d", queuedCost, sum)
	}
	counted := c.used
	if counted.add(c.oversize); counted != all || queued != c.policy.len() || timed != len(c.expiry.heap) {
		t.Errorf("the table has %+v, %d queued and %d timed; the counts say %+v, %d and %d",
			all, queued, timed, counted, c.policy.len(), len(c.expiry.heap))
	}
}
