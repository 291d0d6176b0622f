// Package memtable holds the latest writes of a store on the heap:
//
//	m := memtable.New(size, keys)
//	m.Apply(memtable.Op{Key: key, Value: value}.Append(nil))
//	op, ok := m.Get(key, memtable.Hash(key))
//
// A [Table] is a hash table for lookups, and is sorted only when it is scanned.
// It holds no pointer for the garbage collector to follow.
package memtable

import (
	"bytes"
	"hash/maphash"
	"math/bits"
	"sync"
	"sync/atomic"

	"github.com/larder/larder/internal/prefault"
	"github.com/larder/larder/internal/prefetch"
)

// A Table holds the last op of each key. Get and Prefetch take no lock and may
// run at any time. The other methods are for one goroutine at a time, except
// that several may call Sorted once the writes have ended.
type Table struct {
	index  atomic.Pointer[index]
	used   int // bytes of the arena
	keys   int
	filter *Filter // if set, is given each new key

	sortMu   sync.Mutex
	sorted   []span // the result of the last call of Sorted
	sortedTo int    // how much of the arena that covers
}

// An index is a hash table over an arena of encoded ops. The arena only grows
// at its end, and an op is complete before a slot points to it.
type index struct {
	arena []byte
	slots []atomic.Uint64 // 0, or the hash's high bits over the op's offset plus 1
}

const offsetMask = 1<<40 - 1

var seed = maphash.MakeSeed()

// Hash returns the hash of key in this process. It is seeded, because a Table
// has no search to fall back on if keys are chosen to collide.
func Hash(key []byte) uint64 { return maphash.Bytes(seed, key) }

// New returns a Table with room for so many bytes of ops, and so many keys. It grows
// as needed.
func New(size, keys int) *Table {
	x := &index{prefault.Make[byte](size), prefault.Make[atomic.Uint64](1 << bits.Len(uint(max(keys, 3)*4/3)))}
	clear(x.slots) // a new page that is read before it is written faults twice
	m := new(Table)
	m.index.Store(x)
	return m
}

// Scratch returns n bytes in which to put together the next batch for Apply. As a
// rule they are where Apply would copy it to.
func (m *Table) Scratch(n int) []byte {
	unused := m.index.Load().arena[m.used:]
	if n > len(unused) {
		return make([]byte, n)
	}
	return unused[:n]
}

// Prefetch starts loading the slot that a Get of hash reads first.
func (m *Table) Prefetch(hash uint64) {
	slots := m.index.Load().slots
	prefetch.Slice(slots[hash&uint64(len(slots)-1):][:1])
}

// Get returns the last op of key, whose [Hash] is hash.
func (m *Table) Get(key []byte, hash uint64) (o Op, ok bool) {
	_, encoded := m.index.Load().find(key, hash)
	if encoded == nil {
		return o, false
	}
	o, _ = Parse(encoded)
	return o, true
}

// find returns the slot that holds key, and the arena from its op on. If there
// is none it returns the slot that would, and nil.
func (x *index) find(key []byte, hash uint64) (slot *atomic.Uint64, encoded []byte) {
	for i := hash; ; i++ {
		slot = &x.slots[i&uint64(len(x.slots)-1)]
		held := slot.Load()
		if held == 0 {
			return slot, nil
		}
		if held^hash <= offsetMask {
			encoded = x.arena[held&offsetMask-1:]
			if o, _ := Parse(encoded); bytes.Equal(o.Key, key) {
				return slot, encoded
			}
		}
	}
}

// Apply copies in the ops of a valid batch.
func (m *Table) Apply(batch []byte) {
	for len(batch) > 0 {
		o, size := Parse(batch)
		x := m.index.Load()
		if size > len(x.arena)-m.used || m.keys >= len(x.slots)*3/4 {
			x = m.rebuild(size)
		}
		m.put(x, o.Key, batch[:size])
		batch = batch[size:]
	}
}

func (m *Table) put(x *index, key, encoded []byte) {
	copy(x.arena[m.used:], encoded)
	hash := Hash(key)
	slot, old := x.find(key, hash)
	slot.Store(hash&^offsetMask | uint64(m.used+1))
	m.used += len(encoded)
	if old != nil {
		return
	}
	m.keys++
	if m.filter != nil {
		m.filter.Add(hash)
	}
}

// rebuild moves to an index with room for an op of size bytes. It leaves out
// overwritten ops, so that rewriting a few keys for ever takes bounded memory.
func (m *Table) rebuild(size int) *index {
	old := m.index.Load()
	each := func(visit func(key, encoded []byte)) {
		for i := range old.slots {
			if held := old.slots[i].Load(); held != 0 {
				rest := old.arena[held&offsetMask-1:]
				o, n := Parse(rest)
				visit(o.Key, rest[:n])
			}
		}
	}
	live := 0
	each(func(_, encoded []byte) { live += len(encoded) })
	x := &index{
		arena: make([]byte, max(len(old.arena), 2*live+size)),
		slots: make([]atomic.Uint64, max(len(old.slots), 1<<bits.Len(uint(2*m.keys+1)))),
	}
	m.used, m.keys, m.sorted, m.sortedTo = 0, 0, nil, 0
	each(func(key, encoded []byte) { m.put(x, key, encoded) })
	m.index.Store(x)
	return x
}

// Reset empties a Table that has no readers. It reports false and does nothing
// if the Table has grown too large to be worth keeping.
func (m *Table) Reset() bool {
	x := m.index.Load()
	if len(x.arena) > 16<<10 {
		return false
	}
	clear(x.slots)
	m.used, m.keys, m.sorted, m.sortedTo = 0, 0, m.sorted[:0], 0
	return true
}

// Batch returns ops whose effect is the Table's content. Only Reset changes the
// bytes of a result.
func (m *Table) Batch() []byte { return m.index.Load().arena[:m.used] }

// Len returns the number of keys.
func (m *Table) Len() int { return m.keys }

// Feed makes the Table add to f each key that it gains from now on.
func (m *Table) Feed(f *Filter) { m.filter = f }
