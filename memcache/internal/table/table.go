// Package table is a hash table of entries, for one writer and any number of
// readers who take no lock.
//
//	var t table.Table[string, int]
//	t.Clear()
//	t.Insert(entry.New("key", hash, 1, 0))
//	e := t.Find("key", hash)
//
// An entry never moves within an array of buckets. The table is resized by
// copying, and the old array is then left as it was, so a reader that is still
// there sees the table as it stood at some moment of that reader's call.
package table

import (
	"iter"
	"math/bits"
	"sync/atomic"

	"github.com/larder/larder/internal/prefetch"
	"github.com/larder/larder/memcache/internal/entry"
	"github.com/larder/larder/memcache/internal/racy"
)

// A Table maps keys to entries. Call [Table.Clear] before its first use. Only
// Find, All and Prefetch may be called by others than the writer.
type Table[K comparable, V any] struct {
	buckets   atomic.Pointer[buckets[K, V]]
	_         [120]byte // keeps the writer's count off the readers' cache line
	len       int
	exchanges int // since the table was last resized
}

type buckets[K comparable, V any] []bucket[K, V]

// A bucket fills one cache line. Byte i of tags is zero if entries[i] is free,
// and otherwise holds seven bits of its hash. The top byte counts the entries
// that found the bucket full and overflowed to the next. A search ends where it
// is zero, so a deletion needs no tombstone.
type bucket[K comparable, V any] struct {
	tags    uint64 // shared through package racy; each byte stands alone, so it may tear
	entries [bucketSize]atomic.Pointer[entry.Entry[K, V]]
}

const (
	bucketSize  = 7
	lowBits     = 0x00_01_01_01_01_01_01_01
	highBits    = lowBits << 7
	oneOverflow = 1 << 56
	maxOverflow = 0xff * oneOverflow // a count that gets here stays

	// Entries for each bucket, on average. Above maxLoad, constant eviction
	// leaves most buckets overflowed and makes misses slow.
	minLoad, newLoad, maxLoad = 1, 2.75, 4.25
	// A table whose entries keep being replaced is held to churnLoad, where few
	// buckets overflow.
	churnLoad = 3.25
)

// Clear empties the table in one step.
func (t *Table[K, V]) Clear() {
	t.buckets.Store(&buckets[K, V]{{}})
	t.len, t.exchanges = 0, 0
}

// Len returns the number of entries.
func (t *Table[K, V]) Len() int { return t.len }

// Buckets returns the size of the table in cache lines.
func (t *Table[K, V]) Buckets() int { return len(*t.buckets.Load()) }

// Find returns key's entry, or nil.
func (t *Table[K, V]) Find(key K, hash uint32) *entry.Entry[K, V] {
	bs := *t.buckets.Load()
	i := bs.home(hash)
	for range bs {
		b := &bs[i]
		tags := racy.Load(&b.tags)
		for m := matches(tags, hash); m != 0; m &= m - 1 {
			if e := b.entries[firstMatch(m)].Load(); e != nil && e.Key == key {
				return e
			}
		}
		if tags < oneOverflow {
			break
		}
		i = bs.after(i)
	}
	return nil
}

// All yields the entries of the table as it is at the call. It tolerates changes,
// as ranging over a map does.
func (t *Table[K, V]) All() iter.Seq[*entry.Entry[K, V]] {
	bs := *t.buckets.Load()
	return func(yield func(*entry.Entry[K, V]) bool) {
		for i := range bs {
			for j := range bucketSize {
				if e := bs[i].entries[j].Load(); e != nil && !yield(e) {
					return
				}
			}
		}
	}
}

// Prefetch starts to load the bucket where a search for hash begins, for a write
// that is to come. It needs no lock.
func (t *Table[K, V]) Prefetch(hash uint32) {
	bs := *t.buckets.Load()
	prefetch.ForWriting(&bs[bs.home(hash)], 1)
}

// Insert adds e, whose key must be absent.
func (t *Table[K, V]) Insert(e *entry.Entry[K, V]) {
	t.len++
	bs := *t.buckets.Load()
	if int64(t.len) > 4*maxLoad*int64(len(bs))/4 {
		bs = t.resize()
	}
	bs.insert(e)
}

// Exchange deletes old and inserts e, whose key must be absent.
func (t *Table[K, V]) Exchange(old, e *entry.Entry[K, V]) {
	bs := *t.buckets.Load()
	bs.delete(old)
	bs.insert(e)
	t.exchanges++
	if t.exchanges == t.len && float64(t.len) > churnLoad*float64(len(bs)) {
		t.resize()
	}
}

// Replace swaps old for e, of the same key, with no moment at which the key is absent.
func (t *Table[K, V]) Replace(old, e *entry.Entry[K, V]) {
	bs := *t.buckets.Load()
	i, j := bs.locate(old)
	bs[i].entries[j].Store(e)
}

// Delete removes e, which must be present. Readers are sure to miss it only
// after the writer's next atomic operation, such as giving up its lock. It
// reports whether the table has shrunk.
func (t *Table[K, V]) Delete(e *entry.Entry[K, V]) (shrunk bool) {
	bs := *t.buckets.Load()
	bs.delete(e)
	t.len--
	shrunk = t.len < minLoad*len(bs)-8
	if shrunk {
		t.resize()
	}
	return shrunk
}

// resize copies the entries to an array with room for half as many more.
func (t *Table[K, V]) resize() buckets[K, V] {
	fresh := make(buckets[K, V], int(float64(t.len)/newLoad)+1)
	for e := range t.All() {
		fresh.insert(e)
	}
	t.buckets.Store(&fresh)
	t.exchanges = 0
	return fresh
}

// home maps hash evenly onto the buckets, by its high bits.
func (bs buckets[K, V]) home(hash uint32) int { return int(uint64(hash) * uint64(len(bs)) >> 32) }

func (bs buckets[K, V]) after(i int) int {
	if i+1 == len(bs) {
		return 0
	}
	return i + 1
}

func tagOf(hash uint32) uint64 { return uint64(uint8(hash) | 0x80) }

// matches sets the high bit of each byte of tags that is hash's tag, and rarely
// that of another.
func matches(tags uint64, hash uint32) uint64 {
	x := tags ^ tagOf(hash)*lowBits
	return (x - lowBits) &^ x & highBits
}

func firstMatch(m uint64) int { return bits.TrailingZeros64(m) >> 3 }

func (bs buckets[K, V]) insert(e *entry.Entry[K, V]) {
	for i := bs.home(e.Hash); ; i = bs.after(i) {
		b := &bs[i]
		tags := b.tags
		if free := ^tags & highBits; free != 0 {
			j := firstMatch(free)
			racy.Store(&b.tags, tags|tagOf(e.Hash)<<(8*j&63))
			b.entries[j].Store(e) // publishes the tags too
			return
		}
		if tags < maxOverflow {
			racy.Store(&b.tags, tags+oneOverflow)
		}
	}
}

// delete removes e, which must be present, and its count from the buckets that it passed.
func (bs buckets[K, V]) delete(e *entry.Entry[K, V]) {
	for i := bs.home(e.Hash); ; i = bs.after(i) {
		b := &bs[i]
		tags := b.tags
		for m := matches(tags, e.Hash); m != 0; m &= m - 1 {
			if j := firstMatch(m); b.entries[j].Load() == e {
				racy.Clear(&b.entries[j])
				racy.Store(&b.tags, tags&^(0xff<<(8*j&63)))
				return
			}
		}
		if tags < maxOverflow {
			racy.Store(&b.tags, tags-oneOverflow)
		}
	}
}

// locate returns the bucket and the index of e, which must be present.
func (bs buckets[K, V]) locate(e *entry.Entry[K, V]) (i, j int) {
	for i = bs.home(e.Hash); ; i = bs.after(i) {
		b := &bs[i]
		for m := matches(b.tags, e.Hash); m != 0; m &= m - 1 {
			j = firstMatch(m)
			if b.entries[j].Load() == e {
				return i, j
			}
		}
	}
}
