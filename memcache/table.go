package memcache

import (
	"iter"
	"math/bits"
	"sync/atomic"

	"github.com/larder/larder/internal/prefetch"
	"github.com/larder/larder/memcache/internal/racy"
)

// A table is a hash table for one writer and any number of lock-free readers.
// Entries never move within a table. It is resized by copying, and the old one
// is then left as it was, so a reader that is still there sees the cache as it
// stood at some moment of that reader's call.
type table[K comparable, V any] struct {
	buckets []bucket[K, V]
	closed  bool // here, so that a cache is emptied and closed in one step
}

// A bucket fills one cache line. Byte i of tags is zero if entries[i] is free,
// and otherwise holds seven bits of its hash. The top byte counts the entries
// that found the bucket full and went on to the next: a search ends where it
// is zero, so a deletion needs no tombstone.
type bucket[K comparable, V any] struct {
	tags    uint64 // shared through package racy; each byte stands alone, so it may tear
	entries [bucketSize]atomic.Pointer[entry[K, V]]
}

const (
	bucketSize = 7
	lowBits    = 0x00_01_01_01_01_01_01_01
	highBits   = lowBits << 7
	onePassed  = 1 << 56
	maxPassed  = 0xff * onePassed // a count that gets here stays

	// Entries for each bucket, on average. Above maxLoad, constant eviction
	// leaves most buckets passed and makes misses slow.
	minLoad, newLoad, maxLoad = 1, 2.75, 4.25
)

// newTable returns an empty table with room for n entries and half as many more.
func newTable[K comparable, V any](n int) *table[K, V] {
	return &table[K, V]{buckets: make([]bucket[K, V], int(float64(n)/newLoad)+1)}
}

// scale maps hash evenly onto [0, n), by its high bits.
func scale(hash uint32, n int) int { return int(uint64(hash) * uint64(n) >> 32) }

func tagOf(hash uint32) uint64 { return uint64(uint8(hash) | 0x80) }

// matches sets the high bit of each byte of tags that equals tag, and rarely
// that of another.
func matches(tags, tag uint64) uint64 {
	x := tags ^ tag*lowBits
	return (x - lowBits) &^ x & highBits
}

func firstMatch(m uint64) int { return bits.TrailingZeros64(m) >> 3 }

func (t *table[K, V]) after(i int) int {
	if i+1 == len(t.buckets) {
		return 0
	}
	return i + 1
}

// prefetch starts to load the bucket where a search for hash begins.
func (t *table[K, V]) prefetch(hash uint32) {
	prefetch.Slice(t.buckets[scale(hash, len(t.buckets)):][:1])
}

// find returns key's entry, or nil.
func (t *table[K, V]) find(key K, hash uint32) *entry[K, V] {
	i := scale(hash, len(t.buckets))
	for range t.buckets {
		b := &t.buckets[i]
		tags := racy.Load(&b.tags)
		for m := matches(tags, tagOf(hash)); m != 0; m &= m - 1 {
			if e := b.entries[firstMatch(m)].Load(); e != nil && e.key == key {
				return e
			}
		}
		if tags < onePassed {
			break
		}
		i = t.after(i)
	}
	return nil
}

// insert adds e, whose key must be absent.
func (t *table[K, V]) insert(e *entry[K, V]) {
	for i := scale(e.hash, len(t.buckets)); ; i = t.after(i) {
		b := &t.buckets[i]
		tags := b.tags
		if free := ^tags & highBits; free != 0 {
			j := firstMatch(free)
			racy.Store(&b.tags, tags|tagOf(e.hash)<<(8*j))
			b.entries[j].Store(e) // publishes the tags too
			return
		}
		if tags < maxPassed {
			racy.Store(&b.tags, tags+onePassed)
		}
	}
}

// locate returns the bucket and the index of e, which must be present.
func (t *table[K, V]) locate(e *entry[K, V]) (i, j int) {
	for i = scale(e.hash, len(t.buckets)); ; i = t.after(i) {
		b := &t.buckets[i]
		for m := matches(b.tags, tagOf(e.hash)); m != 0; m &= m - 1 {
			if j = firstMatch(m); b.entries[j].Load() == e {
				return i, j
			}
		}
	}
}

// replace swaps old for e, of the same key, with no moment at which the key is absent.
func (t *table[K, V]) replace(old, e *entry[K, V]) {
	i, j := t.locate(old)
	t.buckets[i].entries[j].Store(e)
}

func (t *table[K, V]) delete(e *entry[K, V]) {
	at, j := t.locate(e)
	b := &t.buckets[at]
	racy.Clear(&b.entries[j]) // Cache.mu publishes this
	racy.Store(&b.tags, b.tags&^(0xff<<(8*j)))
	for i := scale(e.hash, len(t.buckets)); i != at; i = t.after(i) {
		if tags := t.buckets[i].tags; tags < maxPassed {
			racy.Store(&t.buckets[i].tags, tags-onePassed)
		}
	}
}

// suits reports whether t has the right size for n entries.
func (t *table[K, V]) suits(n int) bool {
	return int64(n) <= 4*maxLoad*int64(len(t.buckets))/4 && n >= minLoad*len(t.buckets)-8
}

// resized returns a copy of t that suits n entries.
func (t *table[K, V]) resized(n int) *table[K, V] {
	fresh := newTable[K, V](n)
	for e := range t.all() {
		fresh.insert(e)
	}
	return fresh
}

// all yields the entries. It tolerates changes, as ranging over a map does.
func (t *table[K, V]) all() iter.Seq[*entry[K, V]] {
	return func(yield func(*entry[K, V]) bool) {
		for i := range t.buckets {
			for j := range bucketSize {
				if e := t.buckets[i].entries[j].Load(); e != nil && !yield(e) {
					return
				}
			}
		}
	}
}
