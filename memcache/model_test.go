package memcache_test

import (
	"context"
	"errors"
	"maps"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/memcache"
)

// An item is the model's view of one value.
type item struct {
	key, id   int
	cost      int64
	expires   time.Time
	refs      int
	why       memcache.Reason // why it has no key any more
	finalized bool
}

type limit struct {
	cost    int64
	entries int
}

func (l limit) refuses(cost int64) bool { return l.cost > 0 && cost > l.cost }

// A model follows a cache step by step. It learns of evictions from Finalize
// and checks that each was allowed.
type model struct {
	t     *rapid.T
	c     *memcache.Cache[int, int]
	calls recorder[int, int]
	limit limit
	ttl   time.Duration
	items []*item // by id, which is the value
	keys  map[int]*item
	refs  []memcache.Ref[int]
	fresh *item // the last that was set; it may overfill a cache that is otherwise retained
}

func TestCacheBehavesLikeItsModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rapid.SyncTest(t, func(t *rapid.T) {
			m := &model{t: t, keys: map[int]*item{}}
			m.limit, m.ttl = m.drawLimit(), m.drawTTL()
			m.c = check.Must(memcache.New(memcache.Options[int, int]{MaxCost: m.limit.cost, MaxEntries: m.limit.entries, TTL: m.ttl, Finalize: m.calls.finalize}))
			steps := []func(){m.set, m.set, m.setAndRetain, m.getAndRetain, m.getOrLoad, m.release, m.release, m.other}
			for range rapid.IntRange(1, 200).Draw(t, "steps") {
				rapid.SampledFrom(steps).Draw(t, "step")()
				m.check()
			}
			check.OK(t, m.c.Close())
			m.dropAll(memcache.Closed)
			for m.check(); len(m.refs) > 0; m.check() {
				m.release()
			}
		})
	})
}

func (m *model) drawKey() int { return rapid.IntRange(0, 11).Draw(m.t, "key") }

func (m *model) drawLimit() limit {
	return limit{rapid.Int64Range(0, 20).Draw(m.t, "maxCost"), rapid.IntRange(0, 8).Draw(m.t, "maxEntries")}
}

func (m *model) drawTTL() time.Duration {
	return time.Duration(rapid.IntRange(0, 3).Draw(m.t, "ttl")) * time.Second
}

func expiryAfter(ttl time.Duration) time.Time {
	if ttl == 0 {
		return time.Time{}
	}
	return time.Now().Add(ttl)
}

func (m *model) drop(key int, why memcache.Reason) {
	if it := m.keys[key]; it != nil {
		it.why = why
		delete(m.keys, key)
	}
}

func (m *model) dropAll(why memcache.Reason) {
	for key := range m.keys {
		m.drop(key, why)
	}
}

func (m *model) add(key int) *item {
	m.drop(key, memcache.Replaced)
	cost := rapid.SampledFrom([]int64{1, 1, 1, 0, 2, 5, 12}).Draw(m.t, "cost")
	m.fresh = &item{key: key, id: len(m.items), cost: cost, expires: expiryAfter(m.ttl)}
	m.items, m.keys[key] = append(m.items, m.fresh), m.fresh
	return m.fresh
}

func (m *model) hold(ref memcache.Ref[int], it *item) {
	if ref.Value() != it.id {
		m.t.Fatalf("retained value %d, want %d", ref.Value(), it.id)
	}
	it.refs++
	m.refs = append(m.refs, ref)
}

func (m *model) set() {
	it := m.add(m.drawKey())
	check.OK(m.t, m.c.Set(it.key, it.id, it.cost))
	if has(m.c, it.key) == m.limit.refuses(it.cost) {
		m.t.Fatalf("after setting %+v, found is %v", it, has(m.c, it.key))
	}
}

func (m *model) setAndRetain() {
	it := m.add(m.drawKey())
	m.hold(check.Must(m.c.SetAndRetain(it.key, it.id, it.cost)), it)
}

// present checks err, from an operation on key, against the model.
func (m *model) present(key int, err error) bool {
	if it := m.keys[key]; it != nil && err != nil || it == nil && !errors.Is(err, memcache.ErrNotFound) {
		m.t.Fatalf("key %d is %+v, but the error is %v", key, it, err)
	}
	return err == nil
}

func (m *model) getAndRetain() {
	key := m.drawKey()
	if ref, err := m.c.GetAndRetain(key); m.present(key, err) {
		m.hold(ref, m.keys[key])
	}
}

func (m *model) getOrLoad() {
	key := m.drawKey()
	it := m.keys[key]
	if it == nil {
		it = m.add(key)
	}
	m.hold(check.Must(m.c.GetOrLoad(context.Background(), key, func(context.Context) (int, int64, error) { return it.id, it.cost, nil })), it)
}

func (m *model) release() {
	if len(m.refs) == 0 {
		return
	}
	i := rapid.IntRange(0, len(m.refs)-1).Draw(m.t, "ref")
	check.OK(m.t, m.refs[i].Release())
	m.items[m.refs[i].Value()].refs--
	m.refs = slices.Delete(m.refs, i, i+1)
}

func (m *model) other() {
	switch key := m.drawKey(); rapid.IntRange(0, 4).Draw(m.t, "other") {
	case 0:
		m.present(key, m.c.Remove(key))
		m.drop(key, memcache.Removed)
	case 1:
		if ttl := m.drawTTL(); m.present(key, m.c.SetTTL(key, ttl)) {
			m.keys[key].expires = expiryAfter(ttl)
		}
	case 2:
		time.Sleep(time.Second)
		synctest.Wait()
		for key, it := range m.keys {
			if !it.expires.IsZero() && !time.Now().Before(it.expires) {
				m.drop(key, memcache.Expired)
			}
		}
	case 3:
		m.limit, m.fresh = m.drawLimit(), nil
		check.OK(m.t, m.c.SetLimits(m.limit.cost, m.limit.entries))
	case 4:
		m.c.RemoveAll()
		m.dropAll(memcache.Removed)
	}
}

// overfull reports whether the entries that could fit exceed the limits.
func (m *model) overfull() bool {
	var cost int64
	entries := 0
	for _, it := range m.keys {
		if !m.limit.refuses(it.cost) {
			cost, entries = cost+it.cost, entries+1
		}
	}
	return m.limit.cost > 0 && cost > m.limit.cost || m.limit.entries > 0 && entries > m.limit.entries
}

func (m *model) check() {
	for _, call := range m.calls.take() {
		it := m.items[call.Value]
		if it.why == 0 && (m.overfull() || m.limit.refuses(it.cost)) {
			m.drop(it.key, memcache.Evicted)
		}
		if it.finalized || it.refs > 0 || it.why != call.Why || it.key != call.Key {
			m.t.Fatalf("%+v was finalized as %+v", it, call)
		}
		it.finalized = true
	}
	want, cost := map[int]int{}, int64(0)
	for _, it := range m.items {
		switch {
		case it.why != 0 && it.refs == 0 && !it.finalized:
			m.t.Fatalf("%+v was not finalized", it)
		case it.why != 0:
			continue
		case it.refs == 0 && (m.limit.refuses(it.cost) || m.overfull() && it != m.fresh):
			m.t.Fatalf("%+v was kept beyond the limits %+v", it, m.limit)
		}
		want[it.key], cost = it.id, cost+it.cost
	}
	if got := maps.Collect(m.c.All()); !maps.Equal(got, want) || m.c.Len() != len(want) || m.c.Cost() != cost {
		m.t.Fatalf("the cache has %v and %+v, want %v at cost %d", got, m.c.Stats(), want, cost)
	}
	m.c.CheckInvariants(m.t)
}
