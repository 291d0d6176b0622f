package index_test

import (
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/lrudisk/internal/index"
)

func keys(x *index.Index) (all []string) {
	for id := range x.OldestFirst() {
		all = append(all, x.Key(id))
	}
	return all
}

func TestIndexMatchesAMap(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 4))
	x, want := index.New(1, 1), make(map[string]int64)
	for step := range int64(30_000) {
		n := rng.IntN(1500)
		key := strings.Repeat("k", n%117) + strconv.Itoa(n) // of every length
		id := x.Find(key)
		if size, found := want[key]; found != (id != 0) || found && x.Values(id)[0].Size() != size {
			t.Fatalf("step %d: key %s has id %d, want found = %v", step, key, id, found)
		}
		if id == 0 {
			x.SetContents(index.Add(x, key, x.Hash(key)), index.Contents{Values: []index.Value{index.Unsummed(int32(step))}})
			want[key] = step
		} else {
			x.Remove(id)
			delete(want, key)
		}
	}
	oldest := slices.SortedFunc(maps.Keys(want), func(a, b string) int { return int(want[a] - want[b]) })
	check.Equal(t, "order", keys(x), oldest)
}

func TestWalkMeetsAUsedEntryAgain(t *testing.T) {
	x := index.New(1, 1)
	for _, key := range []string{"a", "b", "c", "d"} {
		index.Add(x, key, x.Hash(key))
	}
	x.Rewind()
	var walked []string
	advance := func(n int) {
		for _, id := range x.Advance(make([]index.ID, n)) {
			walked = append(walked, x.Key(id))
		}
	}
	advance(2)
	x.Use(x.Find("b"))
	x.Remove(x.Find("c"))
	advance(10)
	check.Equal(t, "walk", walked, []string{"a", "b", "d", "b"})
}

func TestLongRunsOfUsesKeepTheirOrder(t *testing.T) {
	rng, x := rand.New(rand.NewPCG(1, 5)), index.New(1, 1)
	lastUse := make(map[string]int)
	for step := range 30_000 {
		key := strconv.Itoa(rng.IntN(100 + step/7000)) // now and then a new one
		if id := x.Find(key); id != 0 {
			x.Use(id)
		} else {
			index.Add(x, key, x.Hash(key))
		}
		lastUse[key] = step
	}
	check.Equal(t, "order", keys(x), slices.SortedFunc(maps.Keys(lastUse), func(a, b string) int { return lastUse[a] - lastUse[b] }))
}

func TestValueKeepsItsLength(t *testing.T) {
	for _, size := range []int32{0, 1, index.MaxValueSize} {
		summed, unsummed := index.Summed(size, 7), index.Unsummed(size)
		check.Equal(t, "sizes", []int64{summed.Size(), unsummed.Size()}, []int64{int64(size), int64(size)})
		packed := index.Packed(size/2, 7)
		check.Equal(t, "packed size", packed.Size(), int64(size/2))
		check.Equal(t, "packed", []bool{packed.Packed(), summed.Packed(), unsummed.Packed()}, []bool{true, false, false})
		check.Equal(t, "summed", []bool{summed.Summed(), unsummed.Summed()}, []bool{true, false})
	}
}
