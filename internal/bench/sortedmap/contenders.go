package main

import (
	"cmp"
	"fmt"
	"iter"

	"github.com/tidwall/btree"

	sortedmap "github.com/larder/larder/map"
)

// A store is a map with int64 values. Its methods work in batches, so that the
// call through the interface is no part of what is timed. Those that read return
// the sum of the values that they met.
type store[K any] interface {
	set(entries []entry[K])
	load(sorted iter.Seq2[K, int64])
	get(entries []entry[K]) int64
	delete(entries []entry[K]) int64
	at(ranks []int) int64
	iterate() (last K, sum int64)
	len() int
}

type entry[K any] struct {
	key   K
	value int64
}

// A contender makes empty stores.
type contender[K any] struct {
	name  string
	empty func() store[K]
}

// contenders returns larder, and then the peer at each degree. Its default is 32.
func contenders[K any](size int, peer func(degree int) store[K]) []contender[K] {
	all := []contender[K]{{"larder", func() store[K] { return &larder[K]{new(sortedmap.Map[K, int64])} }}}
	for _, degree := range []int{16, 32, 64, 128, 256} {
		if degree > 16 || size < large { // a million entries at each degree take long to set
			all = append(all, contender[K]{fmt.Sprint("tidwall/btree, degree ", degree), func() store[K] { return peer(degree) }})
		}
	}
	return all
}

type larder[K any] struct{ m *sortedmap.Map[K, int64] }

func (s *larder[K]) len() int { return s.m.Len() }

func (s *larder[K]) set(entries []entry[K]) {
	for _, e := range entries {
		s.m.Set(e.key, e.value)
	}
}

func (s *larder[K]) load(sorted iter.Seq2[K, int64]) { s.m = sortedmap.Collect(sorted) }

func (s *larder[K]) get(entries []entry[K]) (sum int64) {
	for _, e := range entries {
		value, _ := s.m.Get(e.key)
		sum += value
	}
	return sum
}

func (s *larder[K]) delete(entries []entry[K]) (sum int64) {
	for _, e := range entries {
		value, _ := s.m.Delete(e.key)
		sum += value
	}
	return sum
}

func (s *larder[K]) at(ranks []int) (sum int64) {
	for _, i := range ranks {
		_, value, _ := s.m.At(i)
		sum += value
	}
	return sum
}

func (s *larder[K]) iterate() (last K, sum int64) {
	for key, value := range s.m.All() {
		last, sum = key, sum+value
	}
	return last, sum
}

// An orderedPeer is tidwall's Map, which has neither a lock nor a comparison function.
type orderedPeer[K cmp.Ordered] struct{ m *btree.Map[K, int64] }

func newOrderedPeer[K cmp.Ordered](degree int) store[K] {
	return orderedPeer[K]{btree.NewMap[K, int64](degree)}
}

func (s orderedPeer[K]) len() int { return s.m.Len() }

func (s orderedPeer[K]) set(entries []entry[K]) {
	for _, e := range entries {
		s.m.Set(e.key, e.value)
	}
}

func (s orderedPeer[K]) load(sorted iter.Seq2[K, int64]) {
	for key, value := range sorted {
		s.m.Load(key, value)
	}
}

func (s orderedPeer[K]) get(entries []entry[K]) (sum int64) {
	for _, e := range entries {
		value, _ := s.m.Get(e.key)
		sum += value
	}
	return sum
}

func (s orderedPeer[K]) delete(entries []entry[K]) (sum int64) {
	for _, e := range entries {
		value, _ := s.m.Delete(e.key)
		sum += value
	}
	return sum
}

func (s orderedPeer[K]) at(ranks []int) (sum int64) {
	for _, i := range ranks {
		_, value, _ := s.m.GetAt(i)
		sum += value
	}
	return sum
}

func (s orderedPeer[K]) iterate() (last K, sum int64) {
	for key, value := range s.m.Scan {
		last, sum = key, sum+value
	}
	return last, sum
}

// A structPeer is tidwall's BTreeG without its lock, since its Map takes no struct keys.
type structPeer struct {
	m *btree.BTreeG[entry[position]]
}

func newStructPeer(degree int) store[position] {
	return structPeer{btree.NewBTreeGOptions(lessPosition, btree.Options{Degree: degree, NoLocks: true})}
}

func lessPosition(a, b entry[position]) bool {
	if a.key.file != b.key.file {
		return a.key.file < b.key.file
	}
	return a.key.line < b.key.line
}

func (s structPeer) len() int { return s.m.Len() }

func (s structPeer) set(entries []entry[position]) {
	for _, e := range entries {
		s.m.Set(e)
	}
}

func (s structPeer) load(sorted iter.Seq2[position, int64]) {
	for key, value := range sorted {
		s.m.Load(entry[position]{key, value})
	}
}

func (s structPeer) get(entries []entry[position]) (sum int64) {
	for _, e := range entries {
		found, _ := s.m.Get(entry[position]{key: e.key})
		sum += found.value
	}
	return sum
}

func (s structPeer) delete(entries []entry[position]) (sum int64) {
	for _, e := range entries {
		found, _ := s.m.Delete(entry[position]{key: e.key})
		sum += found.value
	}
	return sum
}

func (s structPeer) at(ranks []int) (sum int64) {
	for _, i := range ranks {
		found, _ := s.m.GetAt(i)
		sum += found.value
	}
	return sum
}

func (s structPeer) iterate() (last position, sum int64) {
	for e := range s.m.Scan {
		last, sum = e.key, sum+e.value
	}
	return last, sum
}
