package table_test

import (
	"math/rand/v2"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/memcache/internal/entry"
	"github.com/larder/larder/memcache/internal/table"
)

func TestTableBehavesLikeAMap(t *testing.T) {
	const keys = 600
	for name, hash := range map[string]func(int) uint32{
		"spread":           func(k int) uint32 { return uint32(k) * 0x9e3779b9 },
		"all in the last":  func(k int) uint32 { return ^uint32(k) }, // wraps round, and saturates a count
		"one tag, 4 homes": func(k int) uint32 { return uint32(k) << 30 },
	} {
		r := rand.New(rand.NewPCG(1, 1))
		var tab table.Table[int, int]
		tab.Clear()
		want := map[int]*entry.Entry[int, int]{}
		for i := range 5000 {
			key := r.IntN(keys)
			old, e := want[key], entry.New(key, hash(key), i, 1)
			if tab.Find(key, e.Hash) != old || tab.Len() != len(want) {
				t.Fatalf("%s: step %d found the wrong entry, or the wrong number", name, i)
			}
			want[key] = e
			switch {
			case old == nil:
				tab.Insert(e)
			case i%2 == 0:
				tab.Replace(old, e)
			default:
				tab.Delete(old)
				delete(want, key)
			}
		}
		for e := range tab.All() {
			tab.Delete(e)
			delete(want, e.Key)
		}
		check.Equal(t, name+": keys that All missed while the table shrank", len(want), 0)
		if tab.Buckets() > 8 {
			t.Errorf("%s: an empty table has %d buckets", name, tab.Buckets())
		}
	}
}

func TestTableMakesRoomWhenItsEntriesKeepBeingExchanged(t *testing.T) {
	var tab table.Table[int, int]
	tab.Clear()
	var entries []*entry.Entry[int, int]
	next := func() *entry.Entry[int, int] {
		key := len(entries)
		entries = append(entries, entry.New(key, uint32(key)*0x9e3779b9, 0, 1))
		return entries[key]
	}
	for tab.Len() < 100 || tab.Len() < 4*tab.Buckets() {
		tab.Insert(next())
	}
	n, buckets := tab.Len(), tab.Buckets()
	for i := range 2 * n {
		tab.Exchange(entries[i], next())
	}
	for i, e := range entries {
		check.Equal(t, "found", tab.Find(e.Key, e.Hash) != nil, i >= 2*n)
	}
	if tab.Len() != n || tab.Buckets() <= buckets {
		t.Errorf("%d entries in %d buckets have become %d in %d", n, buckets, tab.Len(), tab.Buckets())
	}
}
