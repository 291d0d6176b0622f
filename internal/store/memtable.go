package store

import (
	"bytes"
	"hash/maphash"
	"math/bits"
	"sync"
	"sync/atomic"

	"github.com/larder/larder/internal/prefetch"
)

// A memtable holds ops on the heap, without a pointer for the collector to
// follow. A lookup takes no lock; all else is for one goroutine at a time.
type memtable struct {
	index  atomic.Pointer[memIndex]
	used   int // bytes of the arena
	keys   int
	filter *keyFilter // if set, learns each key

	ordering  sync.Mutex // for a sealed journal, which a fold orders outside core.mu
	ordered   []span
	orderedTo int
}

// A memIndex is a hash table over an arena of encoded ops. The arena only
// grows at its end, and an op is complete before a slot points to it.
type memIndex struct {
	arena []byte
	slots []atomic.Uint64 // 0, or the hash's high bits over the op's offset plus 1
}

const offsetMask = 1<<40 - 1

var memSeed = maphash.MakeSeed()

// newMemtable makes room for size bytes of ops.
func newMemtable(size int) *memtable {
	const bytesPerSlot = 16
	m := new(memtable)
	m.index.Store(&memIndex{make([]byte, size), make([]atomic.Uint64, 1<<bits.Len(uint(size-1)/bytesPerSlot))})
	return m
}

func memHash(key []byte) uint64 { return maphash.Bytes(memSeed, key) }

func (m *memtable) prefetch(hash uint64) {
	slots := m.index.Load().slots
	prefetch.Slice(slots[hash&uint64(len(slots)-1):][:1])
}

// find returns the slot that holds key, and the arena from its op on. If there
// is none it returns the slot that would, and nil.
func (x *memIndex) find(key []byte, hash uint64) (slot *atomic.Uint64, encoded []byte) {
	for i := hash; ; i++ {
		slot = &x.slots[i&uint64(len(x.slots)-1)]
		held := slot.Load()
		if held == 0 {
			return slot, nil
		}
		if held^hash <= offsetMask {
			encoded = x.arena[held&offsetMask-1:]
			if o, _ := parseOp(encoded); bytes.Equal(o.key, key) {
				return slot, encoded
			}
		}
	}
}

// apply adds the ops of a valid batch.
func (m *memtable) apply(batch []byte) {
	for len(batch) > 0 {
		o, size := parseOp(batch)
		x := m.index.Load()
		if size > len(x.arena)-m.used || m.keys >= len(x.slots)*3/4 {
			x = m.grow(size)
		}
		m.put(x, o.key, batch[:size])
		batch = batch[size:]
	}
}

func (m *memtable) put(x *memIndex, key, encoded []byte) {
	copy(x.arena[m.used:], encoded)
	hash := memHash(key)
	slot, old := x.find(key, hash)
	slot.Store(hash&^offsetMask | uint64(m.used+1))
	m.used += len(encoded)
	if old == nil {
		if m.keys++; m.filter != nil {
			m.filter.add(hash)
		}
	}
}

// grow moves to an index with room for an op of size bytes. Overwritten ops
// stay behind, so that rewriting a few keys for ever takes bounded memory.
func (m *memtable) grow(size int) *memIndex {
	old := m.index.Load()
	each := func(visit func(key, encoded []byte)) {
		for i := range old.slots {
			if held := old.slots[i].Load(); held != 0 {
				rest := old.arena[held&offsetMask-1:]
				o, n := parseOp(rest)
				visit(o.key, rest[:n])
			}
		}
	}
	live := 0
	each(func(_, encoded []byte) { live += len(encoded) })
	x := &memIndex{
		arena: make([]byte, max(len(old.arena), 2*live+size)),
		slots: make([]atomic.Uint64, max(len(old.slots), 1<<bits.Len(uint(2*m.keys+1)))),
	}
	m.used, m.keys, m.ordered, m.orderedTo = 0, 0, nil, 0
	each(func(key, encoded []byte) { m.put(x, key, encoded) })
	m.index.Store(x)
	return x
}

// reset empties a memtable that has no readers, unless it has grown too large
// to be worth keeping.
func (m *memtable) reset() bool {
	x := m.index.Load()
	if len(x.arena) > 16<<10 {
		return false
	}
	clear(x.slots)
	m.used, m.keys, m.ordered, m.orderedTo = 0, 0, m.ordered[:0], 0
	return true
}

// batch returns ops whose effect is the memtable's content.
func (m *memtable) batch() []byte { return m.index.Load().arena[:m.used] }
