package memcache_test

import (
	"context"
	"errors"
	"log/slog"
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
	key, id     int
	cost        int64
	life        time.Duration // what TTLFunc gives it
	expires     time.Time
	used, fresh time.Time
	refs        int
	why         memcache.Reason // why it has no key any more
	finalized   bool
}

type limit struct {
	cost    int64
	entries int
}

func (l limit) refuses(cost int64) bool { return l.cost > 0 && cost > l.cost }

// A model follows a cache step by step. It learns of evictions from Finalize
// and checks that each was allowed.
type model struct {
	t                 *rapid.T
	c                 *memcache.Cache[int, int]
	calls             recorder[int, int]
	limit             limit
	ttl, idle         time.Duration
	ownLives          bool // TTLFunc is in use
	loader, refresher *memcache.Loader[int, int]
	searcher          *memcache.Loader[int, int] // its source has nothing
	absentUntil       map[int]time.Time          // what it remembers
	next              item                       // the cost and life of the next value
	items             []*item                    // by id, which is the value
	keys              map[int]*item
	refs              []memcache.Ref[int]
	fresh             *item // the last that was set; it may overfill a cache that is otherwise retained
}

func TestCacheBehavesLikeItsModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rapid.SyncTest(t, func(t *rapid.T) {
			m := newModel(t)
			steps := []func(){
				m.set, m.set, m.setAndRetain, m.getAndRetain, m.getOrLoad, m.release, m.release, m.other, m.other,
				m.setEntry, m.setIfAbsent, m.compute, m.load, m.refresh, m.search,
			}
			for range rapid.IntRange(1, 200).Draw(t, "steps") {
				m.next.cost = rapid.SampledFrom([]int64{1, 1, 1, 0, 2, 5, 12}).Draw(t, "cost")
				m.next.life = time.Duration(rapid.IntRange(-1, 6).Draw(t, "life")) * time.Second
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

const modelRefreshAfter, modelNotFoundTTL = 2 * time.Second, 3 * time.Second

func newModel(t *rapid.T) *model {
	m := &model{t: t, keys: map[int]*item{}, absentUntil: map[int]time.Time{}}
	m.limit, m.ttl, m.idle = m.drawLimit(), m.drawTTL(), m.drawTTL()
	opts := memcache.Options[int, int]{
		MaxCost: m.limit.cost, MaxEntries: m.limit.entries, TTL: m.ttl, IdleTTL: m.idle, Finalize: m.calls.finalize,
		Cost: func(_, id int) int64 { return m.items[id].cost }, Logger: slog.New(slog.DiscardHandler),
	}
	m.ownLives = m.ttl == 0 && rapid.Bool().Draw(t, "ownLives")
	if m.ownLives {
		opts.TTLFunc = func(_, id int) time.Duration { return m.items[id].life }
	}
	m.c = check.Must(memcache.New(opts))
	source := memcache.LoaderOptions[int, int]{LoadMany: func(_ context.Context, keys []int) (map[int]int, error) {
		values := map[int]int{}
		for _, key := range keys {
			values[key] = m.add(key).id
		}
		return values, nil
	}}
	m.loader = check.Must(memcache.NewLoader(m.c, source))
	m.searcher = check.Must(memcache.NewLoader(m.c, memcache.LoaderOptions[int, int]{
		Load: func(context.Context, int) (int, error) { return 0, memcache.ErrNotFound }, NotFoundTTL: modelNotFoundTTL,
	}))
	if rapid.Bool().Draw(t, "refreshes") {
		source.RefreshAfter = modelRefreshAfter
		m.refresher = check.Must(memcache.NewLoader(m.c, source))
	}
	return m
}

// deadline returns the earlier of the item's two.
func (m *model) deadline(it *item) time.Time {
	idle := it.used.Add(m.idle)
	if m.idle > 0 && (it.expires.IsZero() || idle.Before(it.expires)) {
		return idle
	}
	return it.expires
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
	delete(m.absentUntil, key)
	if it := m.keys[key]; it != nil {
		it.why = why
		delete(m.keys, key)
	}
}

func (m *model) dropAll(why memcache.Reason) {
	clear(m.absentUntil)
	for key := range m.keys {
		m.drop(key, why)
	}
}

// add notes that key is set to a new value, with the life that the options give it.
func (m *model) add(key int) *item {
	if m.ownLives {
		return m.addUntil(key, time.Now().Add(m.next.life))
	}
	return m.addUntil(key, expiryAfter(m.ttl))
}

func (m *model) addUntil(key int, expires time.Time) *item {
	m.drop(key, memcache.Replaced)
	now := time.Now()
	it := &item{key: key, id: len(m.items), cost: m.next.cost, life: m.next.life, expires: expires, used: now, fresh: now}
	m.items, m.keys[key] = append(m.items, it), it
	if expires.IsZero() || expires.After(now) {
		m.fresh = it
	} else {
		m.drop(key, memcache.Expired)
	}
	return it
}

// use returns key's item, or nil, and notes that it was read.
func (m *model) use(key int) *item {
	it := m.keys[key]
	if it != nil {
		it.used = time.Now()
	}
	return it
}

func (m *model) kept(it *item) bool { return it.why == 0 && !m.limit.refuses(it.cost) }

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
	if has(m.c, it.key) != m.kept(it) {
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
		m.hold(ref, m.use(key))
	}
}

func (m *model) getOrLoad() {
	key := m.drawKey()
	it := m.use(key)
	if it == nil {
		it = m.add(key)
	}
	m.hold(check.Must(m.c.GetOrLoad(context.Background(), key, func(context.Context) (int, int64, error) { return it.id, it.cost, nil })), it)
}

func (m *model) setEntry() {
	var expires time.Time
	if m.next.life < 5*time.Second {
		expires = time.Now().Add(m.next.life)
	}
	it := m.addUntil(m.drawKey(), expires)
	check.OK(m.t, m.c.SetEntry(memcache.Entry[int, int]{Key: it.key, Value: it.id, Cost: it.cost, Expires: expires}))
}

func (m *model) setIfAbsent() {
	key := m.drawKey()
	it, offered := m.use(key), 0
	absent := it == nil
	if absent {
		it = m.add(key)
		offered = it.id
	}
	actual, stored, err := m.c.SetIfAbsent(key, offered, m.next.cost)
	check.OK(m.t, err)
	check.Equal(m.t, "SetIfAbsent", []any{actual, stored}, []any{it.id, absent})
}

func (m *model) compute() {
	key, op := m.drawKey(), memcache.Op(rapid.IntRange(0, 2).Draw(m.t, "op"))
	it := m.use(key)
	value, present, err := m.c.Compute(key, func(old int, found bool) (int, memcache.Op) {
		if found != (it != nil) || found && old != it.id {
			m.t.Fatalf("Compute found %d, %v, want %+v", old, found, it)
		}
		switch op {
		case memcache.Store:
			it = m.add(key)
			return it.id, op
		case memcache.Delete:
			m.drop(key, memcache.Removed)
		}
		return -1, op
	})
	check.OK(m.t, err)
	want := it != nil && (op == memcache.Keep || m.kept(it))
	if present != want || present && value != it.id {
		m.t.Fatalf("Compute returned %d, %v, want %+v", value, present, it)
	}
}

func (m *model) load() {
	keys := []int{m.drawKey(), m.drawKey(), m.drawKey()}
	want, firstNew := map[int]int{}, len(m.items)
	for _, key := range keys {
		if it := m.use(key); it != nil {
			want[key] = it.id
		}
	}
	got := check.Must(m.loader.GetMany(context.Background(), keys))
	for _, it := range m.items[firstNew:] {
		if _, twice := want[it.key]; twice {
			m.t.Fatalf("key %d was loaded though it had a value", it.key)
		}
		want[it.key] = it.id
	}
	check.Equal(m.t, "GetMany", got, want)
}

func (m *model) refresh() {
	key, values := m.drawKey(), len(m.items)
	it := m.keys[key]
	if m.refresher == nil || it == nil {
		check.OK(m.t, m.loader.Refresh(context.Background(), key))
		check.Equal(m.t, "loads for Refresh", len(m.items)-values, 1)
		return
	}
	m.use(key)
	due := time.Since(it.fresh) >= modelRefreshAfter
	ref := check.Must(m.refresher.GetAndRetain(context.Background(), key))
	synctest.Wait()
	m.hold(ref, it)
	check.Equal(m.t, "refreshed", len(m.items) > values, due)
}

func (m *model) search() {
	key, loads := m.drawKey(), m.searcher.Stats().Loads
	if _, err := m.searcher.Get(context.Background(), key); m.present(key, err) {
		m.use(key)
	} else if !time.Now().Before(m.absentUntil[key]) {
		m.absentUntil[key] = time.Now().Add(modelNotFoundTTL)
		loads++
	}
	check.Equal(m.t, "loads of absent keys", m.searcher.Stats().Loads, loads)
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
	switch key := m.drawKey(); rapid.IntRange(0, 8).Draw(m.t, "other") {
	case 0:
		m.present(key, m.c.Remove(key))
		m.drop(key, memcache.Removed)
	case 1:
		if ttl := m.drawTTL(); m.present(key, m.c.SetTTL(key, ttl)) {
			m.keys[key].expires = expiryAfter(ttl)
		}
	case 2, 5:
		time.Sleep(time.Second)
		synctest.Wait()
		for key, it := range m.keys {
			if at := m.deadline(it); !at.IsZero() && !time.Now().Before(at) {
				m.drop(key, memcache.Expired)
			}
		}
	case 3:
		m.limit, m.fresh = m.drawLimit(), nil
		check.OK(m.t, m.c.SetLimits(m.limit.cost, m.limit.entries))
	case 4:
		m.c.RemoveAll()
		m.dropAll(memcache.Removed)
	case 6:
		want := len(m.keys)
		clear(m.absentUntil)
		for k := range m.keys {
			if k%3 == key%3 {
				m.drop(k, memcache.Removed)
			}
		}
		check.Equal(m.t, "removed", m.c.RemoveFunc(func(k, _ int) bool { return k%3 == key%3 }), want-len(m.keys))
	default:
		m.c.Split(2 + key%3)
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
	calls := m.calls.take()
	for _, call := range calls {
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
	m.checkEntries()
	m.c.CheckInvariants(m.t)
}

func (m *model) checkEntries() {
	listed, retained := 0, 0
	for got := range m.c.Entries() {
		it := m.keys[got.Key]
		peeked, _ := m.c.Peek(got.Key)
		if got != peeked || got.Value != it.id || got.Cost != it.cost || !got.Expires.Equal(m.deadline(it)) {
			m.t.Fatalf("Entries has %+v and Peek %+v, want %+v", got, peeked, it)
		}
		listed++
		retained += min(it.refs, 1)
	}
	check.Equal(m.t, "entries listed", listed, len(m.keys))
	check.Equal(m.t, "entries retained", m.c.Stats().Retained, retained)
}
