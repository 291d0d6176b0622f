package sortedmap

import (
	"errors"
	"math"
	"net/netip"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"
	"weak"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
)

// sortsAs sets the keys in reverse, and expects them back in the order given,
// from the Map and from its Table.
func sortsAs[K any](t *testing.T, keys ...K) {
	t.Helper()
	var m Map[K, int]
	var want []Entry[K, int]
	for i, k := range slices.Backward(keys) {
		m.Set(k, i)
		want = slices.Insert(want, 0, Entry[K, int]{k, i})
	}
	opts := cmp.Options{cmpopts.EquateNaNs(), cmpopts.EquateEmpty(), cmpopts.EquateComparable(netip.Addr{}, place{})}
	if diff := cmp.Diff(want, collect(m.All()), opts); diff != "" {
		t.Errorf("Map with %T keys (-want +got):\n%s", keys[0], diff)
	}
	if diff := cmp.Diff(want, entriesOf(t, tableOf(t, &m).All()), opts); diff != "" {
		t.Errorf("Table with %T keys (-want +got):\n%s", keys[0], diff)
	}
}

func TestKeysSortNaturally(t *testing.T) {
	sortsAs(t, false, true)
	sortsAs[int8](t, math.MinInt8, -1, 0, math.MaxInt8)
	sortsAs[uint64](t, 0, 255, 256, math.MaxUint64)
	sortsAs(t, math.NaN(), math.Inf(-1), -1, 0, math.SmallestNonzeroFloat64, math.Inf(1))
	sortsAs(t, "", "\x00", "aa", "b", "\xff")
	sortsAs(t, []byte{}, []byte{0}, []byte{0, 0}, []byte{1})
	sortsAs(t, []int{}, []int{-1}, []int{-1, 5}, []int{0})
	sortsAs(t, place{"a", 2}, place{"a", 10}, place{"a\x00", -1}, place{"ab", 0})
	sortsAs(t, time.Time{}, time.Unix(-1, 0), time.Unix(0, 1).In(time.FixedZone("east", 7200)), time.Unix(1, 0))
	sortsAs(t, netip.MustParseAddr("9.0.0.1"), netip.MustParseAddr("10.0.0.0"))
	sortsAs(t, struct{}{})
}

func TestEqualKeysAreOne(t *testing.T) {
	var floats Map[float64, int]
	for _, k := range []float64{0, math.Copysign(0, -1), math.NaN(), -math.NaN()} {
		floats.Set(k, 0)
	}
	var times Map[time.Time, int]
	now := time.Now()
	for _, k := range []time.Time{now, now.UTC(), now.In(time.FixedZone("west", -3600))} {
		times.Set(k, 0)
	}
	if floats.Len() != 2 || times.Len() != 1 {
		t.Errorf("%d floats and %d times, want 2 and 1", floats.Len(), times.Len())
	}
}

func TestKeysAreCopiedInAndOut(t *testing.T) {
	var m Map[[]byte, int]
	buf := []byte("key")
	m.Set(buf, 1)
	from := m.From(buf)
	buf[0] = 'z'
	out, _, _ := m.Min()
	out[0] = 'z'
	if diff := cmp.Diff([]Entry[[]byte, int]{{[]byte("key"), 1}}, collect(from)); diff != "" {
		t.Error(diff)
	}
}

func TestUnsupportedKeyPanics(t *testing.T) {
	type bad struct{ Next *int }
	var m Map[bad, int]
	for name, use := range map[string]func(){
		"Get":    func() { m.Get(bad{}) },
		"Set":    func() { m.Set(bad{}, 0) },
		"Delete": func() { m.Delete(bad{}) },
		"Floor":  func() { m.Floor(bad{}) },
		"From":   func() { m.From(bad{}) },
	} {
		t.Run(name, func(t *testing.T) {
			defer func() {
				if err, _ := recover().(error); !errors.Is(err, ErrType) || !strings.Contains(err.Error(), "Next") {
					t.Errorf("panicked with %v, want ErrType and the field's name", err)
				}
			}()
			use()
		})
	}
}

func TestIteratorsStop(t *testing.T) {
	m := numbers(200)
	once := func(calls *int) bool { *calls++; return false }
	var calls int
	m.All()(func(int, string) bool { return once(&calls) })
	m.Backward()(func(int, string) bool { return once(&calls) })
	m.From(5)(func(int, string) bool { return once(&calls) })
	m.Range(5, 100)(func(int, string) bool { return once(&calls) })
	m.Keys()(func(int) bool { return once(&calls) })
	m.Values()(func(string) bool { return once(&calls) })
	tableOf(t, m).All()(func(Entry[int, string], error) bool { return once(&calls) })
	if calls != 7 {
		t.Errorf("7 iterators yielded %d times", calls)
	}
}

func TestClonesAndReadersRunConcurrently(t *testing.T) {
	m := numbers(5000)
	var empty Map[string, int]
	var wg sync.WaitGroup
	for _, clone := range []*Map[int, string]{m.Clone(), m.Clone()} {
		wg.Go(func() {
			for k := range clone.Keys() {
				clone.Delete(k)
			}
		})
		wg.Go(func() {
			if _, ok := empty.Get(""); ok || len(collect(m.All())) != 5000 {
				t.Error("a reader saw another's change")
			}
		})
	}
	wg.Wait()
}

func TestDeletedValuesAreReleased(t *testing.T) {
	var m Map[int, *[64]byte]
	var deleted []weak.Pointer[[64]byte]
	for i := range 1000 {
		m.Set(i, new([64]byte))
	}
	for i := 999; i > 0; i -= 3 {
		old, _ := m.Delete(i)
		deleted = append(deleted, weak.Make(old))
	}
	runtime.GC()
	if i := slices.IndexFunc(deleted, func(p weak.Pointer[[64]byte]) bool { return p.Value() != nil }); i >= 0 {
		t.Errorf("deleted value %d is still reachable", i)
	}
	runtime.KeepAlive(&m)
}

func TestATinyMapDoesNotAllocateAWholeLeaf(t *testing.T) {
	const valueSize = 1000
	var before, after runtime.MemStats
	maps := make([]Map[string, [valueSize]byte], 100)
	runtime.ReadMemStats(&before)
	for i := range maps {
		for _, key := range strings.Split("abcdefgh", "") {
			maps[i].Set(key, [valueSize]byte{})
		}
	}
	runtime.ReadMemStats(&after)
	if each := (after.TotalAlloc - before.TotalAlloc) / uint64(len(maps)); each > 20*valueSize {
		t.Errorf("a Map of 8 values of %d bytes took %d bytes", valueSize, each)
	}
}

// At finds an entry by its offset in the leaf, which depends on the sizes of both types.
func TestAtAgreesWithIterationForOddSizes(t *testing.T) {
	atAgrees(t, func(i int) (int16, struct{}) { return int16(i), struct{}{} })
	atAgrees(t, func(i int) (float32, [3]byte) { return float32(i), [3]byte{2: byte(i)} })
	atAgrees(t, func(i int) (string, bool) { return strconv.Itoa(i), i%3 == 0 })
	atAgrees(t, func(i int) ([3]byte, uint16) { return [3]byte{byte(i), byte(i >> 8)}, uint16(i) })
}

func atAgrees[K, V comparable](t *testing.T, entry func(int) (K, V)) {
	var m Map[K, V]
	for i := range 3 * capacity {
		m.Set(entry(i))
	}
	for i, want := range collect(m.All()) {
		if k, v, _ := m.At(i); k != want.Key || v != want.Value {
			t.Fatalf("At(%d) = %#v, %#v; want %#v", i, k, v, want)
		}
	}
}

func lookupAllocs[K any](t *testing.T, key K) float64 {
	var m Map[K, int]
	m.Set(key, 1000)
	table := tableOf(t, &m)
	return testing.AllocsPerRun(10, func() {
		a, _ := m.Get(key)
		if b, _, err := table.Get(key); a != 1000 || b != 1000 {
			t.Fatal(a, b, err)
		}
	})
}

func TestLookupsDoNotAllocate(t *testing.T) {
	ints := numbers(5000)
	for name, n := range map[string]float64{
		"int key":    lookupAllocs(t, 1<<20),
		"string key": lookupAllocs(t, strings.Repeat("long/", 100)),
		"array key":  lookupAllocs(t, [20]byte{1}),
		"struct key": lookupAllocs(t, place{"file", 1}),
		"time key":   lookupAllocs(t, time.Unix(1, 1)),
		"Set again":  testing.AllocsPerRun(10, func() { ints.Set(2500, "") }),
	} {
		if n != 0 {
			t.Errorf("%s: %v allocations", name, n)
		}
	}
	// The clone, two identities, and a copy of one node on each of three levels.
	if n := testing.AllocsPerRun(10, func() { ints.Clone().Set(2500, "") }); n > 6 {
		t.Errorf("Clone and Set: %v allocations", n)
	}
}
