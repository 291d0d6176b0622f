package sortedmap

import (
	"cmp"
	"iter"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/larder/larder/internal/race"
)

// A model is a Map beside the sorted slice that it must equal.
type model[K cmp.Ordered] struct {
	t       *testing.T
	m       *Map[K, int]
	entries []Entry[K, int]
}

func (s *model[K]) find(k K) (int, bool) {
	return slices.BinarySearchFunc(s.entries, k, func(e Entry[K, int], k K) int { return cmp.Compare(e.Key, k) })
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
	if !found {
		i--
	}
	got, v, ok = s.m.Floor(k)
	s.expect("Floor", i, got, v, ok)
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
	to, _ := s.find(hi)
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
		"From":            {collect(s.m.From(lo)), s.entries[from:]},
		"Range":           {collect(s.m.Range(lo, hi)), s.entries[from:max(from, to)]},
	} {
		if !slices.Equal(pair[0], pair[1]) {
			s.t.Fatalf("%s gave %d entries that are not the %d wanted", call, len(pair[0]), len(pair[1]))
		}
	}
	if root := s.m.tree.root; root != nil {
		checkNode(s.t, root, true)
	}
}

// checkNode checks the tree's invariants and returns the height of n.
func checkNode[V any](t *testing.T, n *node[V], isRoot bool) (height int) {
	if n.len < minEntries && !isRoot || n.len == 0 || n.len == 1 && !n.isLeaf() {
		t.Fatalf("a node has %d entries", n.len)
	}
	for i := n.len; i < capacity; i++ {
		if n.codes[i] != unused || n.texts != nil && n.texts[i] != "" || !n.isLeaf() && n.children[i] != nil {
			t.Fatalf("slot %d of a node of %d is not clear", i, n.len)
		}
	}
	for i := 0; i < n.len && !n.isLeaf(); i++ {
		child := n.children[i]
		if child.key(0).less(n.key(i)) || i+1 < n.len && !child.last().key().less(n.key(i+1)) {
			t.Fatalf("child %d is out of its bounds", i)
		}
		h := checkNode(t, child, false) + 1
		if i > 0 && h != height {
			t.Fatalf("children of heights %d and %d", h, height)
		}
		height = h
	}
	return height
}

// runModel grows and shrinks a Map through three levels, cloning it on the way.
func runModel[K cmp.Ordered](t *testing.T, random func(*rand.Rand) K) {
	rng := rand.New(rand.NewPCG(1, 1))
	s := &model[K]{t: t, m: new(Map[K, int])}
	var clones []*model[K]
	step, sizes := 0, []int{100, 0, 4500, 800, 4000, 0}
	if race.Enabled { // slow, and with nothing to find on one goroutine
		sizes = []int{100, 0, 3700, 0}
	}
	for _, size := range sizes {
		for growing := size > len(s.entries); len(s.entries) != size; step++ {
			k := random(rng)
			s.probe(k)
			switch {
			case growing == (rng.IntN(5) > 0):
				s.set(k, step)
			case len(s.entries) > 0 && rng.IntN(5) > 0:
				s.delete(s.entries[rng.IntN(len(s.entries))].Key)
			default:
				s.delete(k)
			}
			if step%1500 == 0 || len(s.entries) < 3 {
				s.checkAll(random(rng), random(rng))
				clone := &model[K]{t, s.m.Clone(), slices.Clone(s.entries)}
				if rng.IntN(2) == 0 {
					s, clone = clone, s
				}
				clones = append(clones, clone)
			}
		}
		if size > capacity*capacity && checkNode(t, s.m.tree.root, true) < 2 {
			t.Fatal("the tree is too low to test its inner nodes")
		}
	}
	for _, clone := range clones {
		clone.checkAll(random(rng), random(rng))
	}
}

func randomWord(rng *rand.Rand) int64 {
	n := rng.Int64N(4000)
	return []int64{n - 2000, math.MinInt64 + n/2, math.MaxInt64 - n/2}[rng.IntN(3)]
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

func TestMapMatchesASortedSlice(t *testing.T) {
	t.Run("words", func(t *testing.T) { runModel(t, randomWord) })
	t.Run("texts", func(t *testing.T) { runModel(t, randomText) })
	t.Run("ascending", func(t *testing.T) {
		next := 0.0
		runModel(t, func(*rand.Rand) float64 { next++; return next })
	})
	t.Run("descending", func(t *testing.T) {
		next := rune(0xd000)
		runModel(t, func(*rand.Rand) string { next--; return string(next) })
	})
}

func TestIteratorsFollowChanges(t *testing.T) {
	t.Run("words", func(t *testing.T) { runIterationModel(t, randomWord) })
	t.Run("texts", func(t *testing.T) { runIterationModel(t, randomText) })
}

// runIterationModel changes entries before, at and after the iterator, whose
// every step must be to the neighbor of its last key.
func runIterationModel[K cmp.Ordered](t *testing.T, random func(*rand.Rand) K) {
	rng := rand.New(rand.NewPCG(2, 2))
	for round := range 12 {
		s := &model[K]{t: t, m: new(Map[K, int])}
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
