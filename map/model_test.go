package sortedmap

import (
	"cmp"
	"fmt"
	"iter"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/race"
)

// A model is a Map beside the sorted slice that it must equal.
type model[K comparable] struct {
	t       *testing.T
	m       *Map[K, int]
	entries []Entry[K, int]
	compare func(a, b K) int
}

func (s *model[K]) find(k K) (int, bool) {
	return slices.BinarySearchFunc(s.entries, k, func(e Entry[K, int], k K) int { return s.compare(e.Key, k) })
}

// expect checks that a call gave entry i, or nothing if there is no such entry.
func (s *model[K]) expect(call string, i int, k K, v int, ok bool) {
	var want Entry[K, int]
	exists := 0 <= i && i < len(s.entries)
	if exists {
		want = s.entries[i]
	}
	if ok != exists || v != want.Value || ok && k != want.Key {
		s.t.Fatalf("%s gave %#v, %d, %v; want %#v, %v", call, k, v, ok, want, exists)
	}
}

func (s *model[K]) expectValue(call string, k K, v int, ok bool) (i int, found bool) {
	i, found = s.find(k)
	if found {
		s.expect(call, i, k, v, ok)
	} else {
		s.expect(call, -1, k, v, ok)
	}
	return i, found
}

func (s *model[K]) set(k K, v int) {
	old, replaced := s.m.Set(k, v)
	if i, found := s.expectValue("Set", k, old, replaced); found {
		s.entries[i].Value = v
	} else {
		s.entries = slices.Insert(s.entries, i, Entry[K, int]{k, v})
	}
}

func (s *model[K]) delete(k K) {
	old, deleted := s.m.Delete(k)
	if i, found := s.expectValue("Delete", k, old, deleted); found {
		s.entries = slices.Delete(s.entries, i, i+1)
	}
}

func (s *model[K]) probe(k K) {
	v, ok := s.m.Get(k)
	i, found := s.expectValue("Get", k, v, ok)
	got, v, ok := s.m.Ceiling(k)
	s.expect("Ceiling", i, got, v, ok)
	got, v, ok = s.m.At(i)
	s.expect("At", i, got, v, ok)
	got, v, ok = s.m.Lower(k)
	s.expect("Lower", i-1, got, v, ok)
	if rank := s.m.Rank(k); rank != i {
		s.t.Fatalf("Rank(%#v) = %d, want %d", k, rank, i)
	}
	if !found {
		i--
	}
	got, v, ok = s.m.Floor(k)
	s.expect("Floor", i, got, v, ok)
	got, v, ok = s.m.Higher(k)
	s.expect("Higher", i+1, got, v, ok)
}

func (s *model[K]) pop(lowest bool) {
	pop, i := s.m.PopMax, len(s.entries)-1
	if lowest {
		pop, i = s.m.PopMin, 0
	}
	k, v, ok := pop()
	s.expect("Pop", i, k, v, ok)
	if ok {
		s.entries = slices.Delete(s.entries, i, i+1)
	}
}

func (s *model[K]) deleteRange(lo, hi K) {
	from, _ := s.find(lo)
	to, _ := s.find(hi)
	to = max(from, to)
	check.Equal(s.t, "DeleteRange", s.m.DeleteRange(lo, hi), to-from)
	s.entries = slices.Delete(s.entries, from, to)
}

func (s *model[K]) clone() *model[K] {
	return &model[K]{s.t, s.m.Clone(), slices.Clone(s.entries), s.compare}
}

func collect[K, V any](seq iter.Seq2[K, V]) (entries []Entry[K, V]) {
	for k, v := range seq {
		entries = append(entries, Entry[K, V]{k, v})
	}
	return entries
}

func (s *model[K]) checkAll(lo, hi K) {
	k, v, ok := s.m.Min()
	s.expect("Min", 0, k, v, ok)
	k, v, ok = s.m.Max()
	s.expect("Max", s.m.Len()-1, k, v, ok)

	from, _ := s.find(lo)
	to, found := s.find(hi)
	through := to
	if found {
		through++
	}
	backwardFrom := collect(s.m.BackwardFrom(hi))
	slices.Reverse(backwardFrom)
	backward := collect(s.m.Backward())
	slices.Reverse(backward)
	var zipped []Entry[K, int]
	values := slices.Collect(s.m.Values())
	for k := range s.m.Keys() {
		zipped = append(zipped, Entry[K, int]{k, values[len(zipped)]})
	}
	for call, pair := range map[string][2][]Entry[K, int]{
		"All":             {collect(s.m.All()), s.entries},
		"Backward":        {backward, s.entries},
		"Keys and Values": {zipped, s.entries},
		"BackwardFrom":    {backwardFrom, s.entries[:through]},
		"From":            {collect(s.m.From(lo)), s.entries[from:]},
		"Range":           {collect(s.m.Range(lo, hi)), s.entries[from:max(from, to)]},
	} {
		if !slices.Equal(pair[0], pair[1]) {
			s.t.Fatalf("%s gave %d entries that are not the %d wanted", call, len(pair[0]), len(pair[1]))
		}
	}
	checkTree(s.t, &s.m.tree)
}

// runModel grows and shrinks a Map through three levels, cloning it on the way.
func runModel[K comparable](t *testing.T, random func(*rand.Rand) K, compare func(a, b K) int) {
	rng := rand.New(rand.NewPCG(1, 1))
	s := &model[K]{t: t, m: new(Map[K, int]), compare: compare}
	var clones []*model[K]
	step, sizes := 0, []int{200, 0, 15_500, 2000, 5000, 0}
	if race.Enabled { // slow, and with nothing to find on one goroutine
		sizes = []int{200, 0, 2000, 0}
	}
	for _, size := range sizes {
		for growing := size > len(s.entries); len(s.entries) != size; step++ {
			k := random(rng)
			s.probe(k)
			switch {
			case growing == (rng.IntN(5) > 0):
				s.set(k, step)
			case rng.IntN(10) == 0:
				s.pop(rng.IntN(2) == 0)
			case len(s.entries) > 0 && rng.IntN(5) > 0:
				s.delete(s.entries[rng.IntN(len(s.entries))].Key)
			default:
				s.delete(k)
			}
			if step%4000 == 0 || len(s.entries) < 3 {
				s.checkAll(random(rng), random(rng))
				clone := s.clone()
				if rng.IntN(2) == 0 {
					s, clone = clone, s
				}
				clones = append(clones, clone)
			}
		}
		if size > capacity*capacity && s.m.tree.height < 2 {
			t.Fatal("the tree is too low to test its inner nodes")
		}
	}
	for _, clone := range clones {
		clone.checkAll(random(rng), random(rng))
	}
}

func randomWord(rng *rand.Rand) int64 {
	n := rng.Int64N(40_000)
	return []int64{n - 20_000, math.MinInt64 + n/2, math.MaxInt64 - n/2}[rng.IntN(3)]
}

// randomText makes texts that share long prefixes, and often begin one another.
func randomText(rng *rand.Rand) string {
	parts := []string{"\x00", "a", "b", "\xff", "a/long/folder/", "a/long/file"}
	var text strings.Builder
	for range rng.IntN(9) {
		text.WriteString(parts[rng.IntN(len(parts))])
	}
	return text.String()
}

type place struct {
	file string
	line int
}

func (a place) compare(b place) int {
	return cmp.Or(cmp.Compare(a.file, b.file), cmp.Compare(a.line, b.line))
}

func randomPlace(rng *rand.Rand) place { return place{randomText(rng), rng.IntN(600) - 300} }

func randomAddrPort(rng *rand.Rand) netip.AddrPort {
	addr := netip.AddrFrom4([4]byte{10, 0, 0, byte(rng.IntN(4))})
	if rng.IntN(2) == 0 {
		addr = netip.AddrFrom16([16]byte{0: byte(rng.IntN(20))})
	}
	return netip.AddrPortFrom(addr, uint16(rng.Uint32()))
}

func TestDeleteRangeMatchesASortedSlice(t *testing.T) {
	t.Run("words", func(t *testing.T) { runRangeModel(t, randomWord, cmp.Compare) })
	t.Run("texts", func(t *testing.T) { runRangeModel(t, randomText, cmp.Compare) })
	t.Run("structs", func(t *testing.T) { runRangeModel(t, randomPlace, place.compare) })
}

// runRangeModel cuts ranges of all sizes from clones of a Map of three levels.
func runRangeModel[K comparable](t *testing.T, random func(*rand.Rand) K, compare func(a, b K) int) {
	rng := rand.New(rand.NewPCG(5, 5))
	whole := &model[K]{t: t, m: new(Map[K, int]), compare: compare}
	for whole.m.tree.height < 2 || whole.m.tree.root.len < 3 {
		whole.m.Set(random(rng), rng.Int())
	}
	whole.entries = collect(whole.m.All())
	for range 12 {
		s := whole.clone()
		for cuts := 0; cuts < 8 && len(s.entries) > 0; cuts++ {
			n := len(s.entries)
			from := max(rng.IntN(n+n/4)-n/4, 0)
			to := min(from+rng.IntN(n>>(4*rng.IntN(3))+1), n-1)
			s.deleteRange(s.entries[from].Key, s.entries[to].Key)
			s.set(random(rng), 0)
			s.probe(random(rng))
			checkTree(t, &s.m.tree)
		}
		s.checkAll(random(rng), random(rng))
	}
	whole.checkAll(random(rng), random(rng))
}

func TestMapMatchesASortedSlice(t *testing.T) {
	t.Run("words", func(t *testing.T) { runModel(t, randomWord, cmp.Compare) })
	t.Run("structs", func(t *testing.T) { runModel(t, randomPlace, place.compare) })
	t.Run("opaque", func(t *testing.T) { runModel(t, randomAddrPort, netip.AddrPort.Compare) })
	t.Run("texts", func(t *testing.T) { runModel(t, randomText, cmp.Compare) })
	t.Run("ascending", func(t *testing.T) {
		next := 0.0
		runModel(t, func(*rand.Rand) float64 { next++; return next }, cmp.Compare)
	})
	t.Run("descending", func(t *testing.T) {
		next := rune(0x10ffff)
		runModel(t, func(*rand.Rand) string { next--; return string(next) }, cmp.Compare)
	})
	t.Run("ascending structs", func(t *testing.T) {
		next := 0
		runModel(t, func(*rand.Rand) place { next++; return place{fmt.Sprintf("file%04d", next/50), next} }, place.compare)
	})
}

func TestIteratorsFollowChanges(t *testing.T) {
	t.Run("words", func(t *testing.T) { runIterationModel(t, randomWord, cmp.Compare) })
	t.Run("floats", func(t *testing.T) { runIterationModel(t, (*rand.Rand).NormFloat64, cmp.Compare) })
	t.Run("structs", func(t *testing.T) { runIterationModel(t, randomPlace, place.compare) })
	t.Run("opaque", func(t *testing.T) { runIterationModel(t, randomAddrPort, netip.AddrPort.Compare) })
	t.Run("texts", func(t *testing.T) { runIterationModel(t, randomText, cmp.Compare) })
}

// runIterationModel changes entries before, at and after the iterator, whose
// every step must be to the neighbor of its last key.
func runIterationModel[K comparable](t *testing.T, random func(*rand.Rand) K, compare func(a, b K) int) {
	rng := rand.New(rand.NewPCG(2, 2))
	for round := range 12 {
		s := &model[K]{t: t, m: new(Map[K, int]), compare: compare}
		for i := range 40 * round {
			s.set(random(rng), i)
		}
		seq, next, backward := s.m.All(), 0, round%2 == 1
		if backward {
			seq, next = s.m.Backward(), len(s.entries)-1
		}
		for k, v := range seq {
			s.expect("the iterator", next, k, v, true)
			near := s.entries[min(max(next+rng.IntN(3)-1, 0), len(s.entries)-1)].Key
			switch op := rng.IntN(5); {
			case op == 0:
				s.set(random(rng), -v)
			case op == 1:
				s.m.Clone() // makes the next change copy the leaf that the iterator is in
				s.set(near, -v)
			case op == 3 && rng.IntN(50) == 0:
				s.deleteRange(random(rng), random(rng))
			case op == 2:
				s.delete(near)
			case rng.IntN(500) == 0:
				s.m.Clear()
				s.entries = nil
				s.set(random(rng), v)
			}
			var found bool
			next, found = s.find(k)
			if backward {
				next--
			} else if found {
				next++
			}
		}
		s.expect("the end of the iteration", next, *new(K), 0, false)
	}
}
