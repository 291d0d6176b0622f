package memcache_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/memcache"
)

type opKind int

const (
	opSet opKind = iota
	opGet
	opRemove
	opRelease
	opSetTTL
	opRemoveAll
	opClose
	opCompute // old is what it found, and value what it left
	opLoad    // value may have been kept, if the key was absent
	opRefresh // value may have been kept, if old was the last that was written
)

// An op is one call on a key and its outcome. Values are unique, and 0 is none.
type op struct {
	kind       opKind
	value, old int
	retain     bool
	found      bool
	closed     bool // it returned ErrClosed
}

type keyState struct {
	value, refs int
	written     int // the last value, even if it has vanished by itself; 0 after a removal
	closed      bool
}

// keyModel is what a key may do. It may vanish by itself if evicts is set and
// it is not retained, or at any time if expires is set.
func keyModel(evicts, expires bool) porcupine.Model {
	step := func(s keyState, o op) (bool, keyState) {
		mayBeAbsent := s.value == 0 || expires || evicts && s.refs == 0
		switch {
		case o.closed:
			return s.closed, s
		case o.kind == opClose, o.kind == opRemoveAll:
			return true, keyState{closed: s.closed || o.kind == opClose}
		case o.kind == opRelease:
			if o.value == s.value {
				s.refs--
			}
			return true, s
		case o.kind == opLoad, o.kind == opRefresh:
			return !s.closed && (o.kind == opLoad && mayBeAbsent || o.kind == opRefresh && o.old == s.written), keyState{value: o.value}
		case o.kind == opCompute:
			legal := !s.closed && (o.old == s.value || o.old == 0 && mayBeAbsent)
			if o.value != s.value {
				s = keyState{value: o.value}
			}
			return legal, s
		case o.kind == opSet:
			s.value, s.refs = o.value, 0
		case !o.found:
			return mayBeAbsent, keyState{closed: s.closed}
		case s.value == 0, o.kind == opGet && o.value != s.value:
			return false, s
		case o.kind == opRemove:
			s = keyState{}
		}
		if o.retain {
			s.refs++
		}
		return !s.closed, s
	}
	model := porcupine.NondeterministicModel{
		Init: func() []any { return []any{keyState{}} },
		Step: func(state, input, _ any) (next []any) {
			o := input.(op)
			if legal, s := step(state.(keyState), o); legal {
				removes := o.kind == opRemoveAll || o.kind == opRemove && o.found || o.kind == opCompute && o.old != 0
				s.written = s.value
				if s.value == 0 && !removes {
					s.written = state.(keyState).written
				}
				next = append(next, s)
			}
			if o.kind == opLoad || o.kind == opRefresh {
				next = append(next, state)
			}
			return next
		},
	}
	return model.ToModel()
}

const (
	stormKeys    = 6
	stormWorkers = 4
	stormOps     = 400 // for each worker
)

// A storm is many goroutines using one cache at random.
type storm[V any] struct {
	t       *testing.T
	c       *memcache.Cache[int, V]
	loader  *memcache.Loader[int, V] // with Load
	batcher *memcache.Loader[int, V] // with LoadMany and RefreshAfter
	wrap    func(int) V
	unwrap  func(V) int
	expires bool

	clock  atomic.Int64
	lastID atomic.Int64
	values [3 * stormWorkers * stormOps]struct {
		given, loaded, refs, finalized atomic.Int32
		ended                          atomic.Int64 // when it was finalized
	}

	mu    sync.Mutex
	loads [stormKeys][]porcupine.Operation // those that no one call waits for, without their ends
}

func TestConcurrentUseIsLinearizable(t *testing.T) {
	t.Run("values", func(t *testing.T) {
		testStorms(t, func(id int) int { return id }, func(id int) int { return id })
	})
	t.Run("pointers", func(t *testing.T) {
		testStorms(t, func(id int) *int { return &id }, func(p *int) int { return *p })
	})
}

func testStorms[V any](t *testing.T, wrap func(int) V, unwrap func(V) int) {
	for seed := range uint64(24) {
		synctest.Test(t, func(t *testing.T) {
			evicts, expires := seed%2 == 1, seed%4 >= 2
			s := &storm[V]{t: t, wrap: wrap, unwrap: unwrap, expires: expires}
			opts := memcache.Options[int, V]{MaxEntries: stormKeys, Finalize: s.finalize}
			if evicts {
				opts.MaxEntries /= 2
			}
			if expires && seed%8 >= 4 {
				opts.TTL = 2 * time.Second
			}
			if expires && seed%3 == 0 {
				opts.IdleTTL = time.Second
			}
			opts.Logger = slog.New(slog.DiscardHandler)
			s.c = open(t, opts)
			s.loader = check.Must(memcache.NewLoader(s.c, memcache.LoaderOptions[int, V]{Load: s.load}))
			s.batcher = s.loader
			if seed%3 != 1 { // the others keep entries without times, which have paths of their own
				s.batcher = check.Must(memcache.NewLoader(s.c, memcache.LoaderOptions[int, V]{LoadMany: s.loadMany, RefreshAfter: time.Millisecond}))
			}

			var workers [stormWorkers]worker[V]
			var wg sync.WaitGroup
			for i := range workers {
				workers[i] = worker[V]{storm: s, id: i, rand: rand.New(rand.NewPCG(seed, uint64(i)))}
				wg.Go(workers[i].run)
			}
			wg.Wait()
			synctest.Wait()

			for id := range s.values {
				if v := &s.values[id]; v.finalized.Load() != v.given.Load() {
					t.Errorf("seed %d: value %d was given %d times and finalized %d", seed, id, v.given.Load(), v.finalized.Load())
				}
			}
			for key := range stormKeys {
				history := s.loads[key]
				for i, o := range history {
					history[i].Return = s.values[o.Input.(op).value].ended.Load()
				}
				for i := range workers {
					history = append(history, workers[i].history[key]...)
				}
				if !porcupine.CheckOperations(keyModel(evicts, expires), history) {
					t.Errorf("seed %d: the history of key %d is not linearizable", seed, key)
				}
			}
		})
	}
}

func (s *storm[V]) finalize(_ int, value V, why memcache.Reason) {
	v := &s.values[s.unwrap(value)]
	v.finalized.Add(1)
	v.ended.Store(s.clock.Add(1))
	if v.refs.Load() > 0 {
		s.t.Errorf("value %d was finalized as %v while retained", s.unwrap(value), why)
	}
}

type heldRef[V any] struct {
	key int
	ref memcache.Ref[V]
}

type worker[V any] struct {
	*storm[V]
	id      int
	rand    *rand.Rand
	held    []heldRef[V]
	history [stormKeys][]porcupine.Operation
}

func (w *worker[V]) run() {
	for i := range stormOps {
		if w.id == 0 && i == stormOps*9/10 {
			w.recordForAll(opClose, func() { _ = w.c.Close() })
		}
		if w.rand.IntN(3) == 0 {
			w.conditionalStep(w.rand.IntN(stormKeys))
		} else {
			w.step(w.rand.IntN(stormKeys))
		}
		for len(w.held) > w.rand.IntN(3) {
			w.release()
		}
	}
	for len(w.held) > 0 {
		w.release()
	}
}

func (w *worker[V]) step(key int) {
	start := w.clock.Add(1)
	var o op
	var ref memcache.Ref[V]
	var err error
	switch n := w.rand.IntN(100); {
	case n < 35:
		o = op{kind: opSet, value: int(w.lastID.Add(1)), retain: n < 10}
		if o.retain {
			ref, err = w.c.SetAndRetain(key, w.wrap(o.value), 1)
		} else {
			err = w.c.Set(key, w.wrap(o.value), int64(n%5/4))
		}
		if err == nil {
			w.values[o.value].given.Add(1)
		}
	case n < 55:
		o.kind, err = opGet, memcache.ErrNotFound
		if value, found := w.c.Get(key); found {
			o.value, err = w.unwrap(value), nil
		}
	case n < 80:
		o = op{kind: opGet, retain: true}
		ref, err = w.c.GetAndRetain(key)
		if err == nil {
			o.value = w.unwrap(ref.Value())
		}
	case n < 88:
		o.kind, err = opRemove, w.c.Remove(key)
	case n < 89:
		w.recordForAll(opRemoveAll, w.c.RemoveAll)
		return
	case n < 93 && w.expires:
		o.kind, err = opSetTTL, w.c.SetTTL(key, time.Duration(n%3)*time.Second)
	case n < 96 && w.expires:
		time.Sleep(time.Second) // wakes together with the timer
		return
	default:
		runtime.Gosched()
		return
	}
	o.found, o.closed = err == nil, errors.Is(err, memcache.ErrClosed)
	w.record(key, o, start)
	if o.retain && o.found {
		v := &w.values[o.value]
		v.refs.Add(1)
		if v.finalized.Load() > 0 {
			w.t.Errorf("value %d was retained after it was finalized", o.value)
		}
		w.held = append(w.held, heldRef[V]{key, ref})
	}
}

// loadedID is the context key under which a worker asks for the value that it loads.
type loadedID struct{}

func (s *storm[V]) load(ctx context.Context, key int) (V, error) {
	id := int(s.lastID.Add(1))
	s.values[id].given.Add(1)
	s.values[id].loaded.Add(1)
	if asked, ok := ctx.Value(loadedID{}).(*int); ok {
		*asked = id
	} else {
		s.recordLoad(key, id)
	}
	runtime.Gosched()
	return s.wrap(id), nil
}

// recordLoad notes a load that takes effect, if at all, before its value is finalized.
func (s *storm[V]) recordLoad(key, id int) {
	o := op{kind: opLoad, value: id}
	if e, found := s.c.Peek(key); found {
		o.kind, o.old = opRefresh, s.unwrap(e.Value)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.loads[key] = append(s.loads[key], porcupine.Operation{ClientId: stormWorkers, Input: o, Call: s.clock.Add(1)})
}

func (s *storm[V]) loadMany(ctx context.Context, keys []int) (map[int]V, error) {
	values := map[int]V{}
	for _, key := range keys {
		values[key], _ = s.load(ctx, key)
	}
	return values, nil
}

// conditionalStep makes a call whose effect depends on what the key has.
func (w *worker[V]) conditionalStep(key int) {
	start := w.clock.Add(1)
	o := op{kind: opCompute}
	var err error
	switch n := w.rand.IntN(23); {
	case n < 7:
		_, _, err = w.c.Compute(key, func(old V, found bool) (V, memcache.Op) {
			if found {
				o.old = w.unwrap(old)
			}
			runtime.Gosched()
			switch n {
			case 0:
				o.value = o.old
				return old, memcache.Keep
			case 1:
				return old, memcache.Delete
			}
			o.value = int(w.lastID.Add(1))
			w.values[o.value].given.Add(1)
			return w.wrap(o.value), memcache.Store
		})
	case n < 10:
		actual, stored, setErr := w.c.SetIfAbsent(key, w.wrap(int(w.lastID.Add(1))), 1)
		err = setErr
		if err == nil {
			o.value = w.unwrap(actual)
		}
		if stored {
			w.values[o.value].given.Add(1)
		} else {
			o.old = o.value
		}
	case n < 12:
		o.kind = opGet
		if e, found := w.c.Peek(key); found {
			o.value, o.found = w.unwrap(e.Value), true
		}
	case n < 13:
		removed := w.c.RemoveFunc(func(k int, value V) bool {
			if k == key {
				o.old = w.unwrap(value)
			}
			return k == key
		})
		if removed == 0 {
			return
		}
	case n < 14:
		w.c.Split(1 + key%4)
		return
	case n < 15:
		_ = w.loader.Refresh(context.Background(), key) // its loads record themselves
		return
	case n < 18:
		w.batchStep(key, n == 15)
		return
	default:
		w.loadStep(key, start)
		return
	}
	o.closed = errors.Is(err, memcache.ErrClosed)
	w.record(key, o, start)
}

func (w *worker[V]) loadStep(key int, start int64) {
	loaded := 0
	value, err := w.loader.Get(context.WithValue(context.Background(), loadedID{}, &loaded), key)
	switch {
	case err != nil:
		w.record(key, op{closed: true}, start)
	case loaded != 0:
		w.record(key, op{kind: opLoad, value: loaded}, start)
	default:
		w.recordServed(key, value, start)
	}
}

// batchStep gets two keys. After a pause, that starts a refresh of those that it finds.
func (w *worker[V]) batchStep(key int, pause bool) {
	if pause {
		time.Sleep(time.Millisecond)
	}
	start := w.clock.Add(1)
	values, err := w.batcher.GetMany(context.Background(), []int{key, (key + 1) % stormKeys})
	if err != nil {
		w.record(key, op{closed: true}, start)
	}
	for key, value := range values {
		w.recordServed(key, value, start)
	}
}

// recordServed records a hit, unless the value may be that of a load that was not kept.
func (w *worker[V]) recordServed(key int, value V, start int64) {
	if id := w.unwrap(value); w.values[id].loaded.Load() == 0 {
		w.record(key, op{kind: opGet, value: id, found: true}, start)
	}
}

func (w *worker[V]) release() {
	h := w.held[0]
	w.held = w.held[1:]
	id, start := w.unwrap(h.ref.Value()), w.clock.Add(1)
	w.values[id].refs.Add(-1)
	if first, second := h.ref.Release(), h.ref.Release(); first != nil || second == nil {
		w.t.Errorf("two releases returned %v and %v", first, second)
	}
	w.record(h.key, op{kind: opRelease, value: id}, start)
}

func (w *worker[V]) record(key int, o op, start int64) {
	w.history[key] = append(w.history[key], porcupine.Operation{ClientId: w.id, Input: o, Call: start, Return: w.clock.Add(1)})
}

func (w *worker[V]) recordForAll(kind opKind, do func()) {
	start := w.clock.Add(1)
	do()
	for key := range stormKeys {
		w.record(key, op{kind: kind}, start)
	}
}

// inParallel calls each function in a loop, until the first has had n turns.
func inParallel(n int, first func(i int), others ...func(i int)) {
	var done atomic.Bool
	var wg sync.WaitGroup
	for _, f := range others {
		wg.Go(func() {
			for i := 0; !done.Load(); i++ {
				f(i)
			}
		})
	}
	for i := range n {
		first(i)
	}
	done.Store(true)
	wg.Wait()
}

func TestOverwrittenValuesAreNeverTorn(t *testing.T) {
	type wide struct {
		Text  string
		Sizes [6]int
	}
	letters := strings.Repeat("x", 100)
	wideOf := func(n int) wide { return wide{letters[:n], [6]int{n, n, n, n, n, n}} }
	c := open(t, memcache.Options[int, wide]{MaxEntries: 1})
	check.OK(t, c.Set(0, wideOf(0), 1))
	inParallel(100_000, func(int) {
		if v, found := c.Get(0); !found || v != wideOf(len(v.Text)) {
			t.Errorf("read %+v, %v", v, found)
		}
	}, func(i int) { _ = c.Set(0, wideOf(i%100), 1) })
}

func TestLastingKeysAreFoundWhileTheTableChanges(t *testing.T) {
	const lasting, passing = 20, 500
	c := open(t, memcache.Options[int, int]{MaxEntries: lasting + passing})
	fill(t, c, 0, lasting)
	inParallel(100_000, func(i int) {
		if !has(c, i%lasting) {
			t.Errorf("key %d was missed", i%lasting)
		}
	}, func(i int) {
		if key := lasting + i%passing; c.Remove(key) != nil {
			_ = c.Set(key, i, 1)
		}
		_ = c.Set(i%lasting, i, int64(i%3))
	})
}

// The source of truth is changed and then its key removed, as an application does.
func TestLoadsRacingWithRemovalsAreNeverStale(t *testing.T) {
	var source, removed, loaded, finalized atomic.Int64
	source.Store(1)
	c := open(t, memcache.Options[int, int64]{Finalize: func(int, int64, memcache.Reason) { finalized.Add(1) }})
	read := func(int) {
		floor := max(1, removed.Load())
		ref, err := c.GetOrLoad(context.Background(), 0, func(context.Context) (int64, int64, error) {
			defer runtime.Gosched()
			loaded.Add(1)
			return source.Load(), 1, nil
		})
		if err != nil || ref.Value() < floor || ref.Release() != nil {
			t.Errorf("got %d, %v after version %d was set", ref.Value(), err, floor)
		}
		runtime.Gosched()
	}
	inParallel(5000, read, read, read, func(int) {
		version := source.Add(1)
		_ = c.Remove(0)
		removed.Store(version)
		runtime.Gosched()
	})
	check.OK(t, c.Close())
	check.Equal(t, "values finalized", finalized.Load(), loaded.Load())
}

func TestStatsCountEveryCall(t *testing.T) {
	for _, maxEntries := range []int{1, 10_000} { // with too few stripes, and with enough
		c := open(t, memcache.Options[int, int]{MaxEntries: maxEntries})
		fill(t, c, 0, 1)
		var wg sync.WaitGroup
		for range 8 {
			wg.Go(func() {
				for i := range 20_000 {
					c.Get(i % 4)
				}
				c.Stats()
			})
		}
		wg.Wait()
		check.Equal(t, fmt.Sprint("stats with room for ", maxEntries), c.Stats(), memcache.Stats{Hits: 40_000, Misses: 120_000, Entries: 1, Cost: 1})
	}
}
