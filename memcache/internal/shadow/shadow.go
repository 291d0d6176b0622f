// Package shadow is an LRU cache of key hashes, with no values. It tells what a
// real LRU cache would hold.
//
//	lru := shadow.New(1000)
//	lru.SetCapacity(1000)
//	lru.Put(hash, 1)
//	hit := lru.Get(hash)
package shadow

import "math/bits"

// An LRU is not safe for concurrent use.
type LRU struct {
	nodes    []node   // nodes[0] heads the circular list, whose next is the newest
	chains   []uint16 // the hash index; zero ends a chain
	free     uint16   // a chain of unused nodes
	weight   float64
	capacity float64
	full     bool
}

type node struct {
	hash              uint32
	weight            float32
	prev, next, chain uint16
}

// New returns an LRU that never holds more than maxKeys, whatever they weigh.
// That must be under 65,536.
func New(maxKeys int) *LRU {
	l := &LRU{nodes: make([]node, maxKeys+1), chains: make([]uint16, 1<<bits.Len(uint(maxKeys)))}
	for i := maxKeys; i > 0; i-- {
		l.nodes[i].chain, l.free = l.free, uint16(i)
	}
	return l
}

// SetCapacity bounds the sum of the weights, from the next Put on.
func (l *LRU) SetCapacity(capacity float64) { l.capacity = capacity }

// Full reports whether the LRU has ever evicted.
func (l *LRU) Full() bool { return l.full }

// Get reports whether hash is present, and if so makes it the newest.
func (l *LRU) Get(hash uint32) bool {
	i := *l.link(hash)
	if i == 0 {
		return false
	}
	l.unlink(i)
	l.pushFront(i)
	return true
}

// Put makes hash the newest, and evicts the oldest until it fits.
func (l *LRU) Put(hash uint32, weight float32) {
	l.Delete(hash)
	for l.nodes[0].prev != 0 && (l.free == 0 || l.weight+float64(weight) > l.capacity) {
		l.Delete(l.nodes[l.nodes[0].prev].hash)
		l.full = true
	}
	i, head := l.free, l.chain(hash)
	l.free = l.nodes[i].chain
	l.nodes[i] = node{hash: hash, weight: weight, chain: *head}
	*head = i
	l.weight += float64(weight)
	l.pushFront(i)
}

// Delete removes hash, if it is present.
func (l *LRU) Delete(hash uint32) {
	link := l.link(hash)
	i := *link
	if i == 0 {
		return
	}
	n := &l.nodes[i]
	l.unlink(i)
	*link = n.chain
	n.chain, l.free = l.free, i
	l.weight -= float64(n.weight)
	if l.nodes[0].next == 0 {
		l.weight = 0 // drops the rounding errors
	}
}

func (l *LRU) chain(hash uint32) *uint16 { return &l.chains[(hash^hash>>16)&uint32(len(l.chains)-1)] }

// link returns the place in hash's chain that has its node's number, or zero.
func (l *LRU) link(hash uint32) *uint16 {
	link := l.chain(hash)
	for *link != 0 && l.nodes[*link].hash != hash {
		link = &l.nodes[*link].chain
	}
	return link
}

func (l *LRU) unlink(i uint16) {
	n := &l.nodes[i]
	l.nodes[n.prev].next, l.nodes[n.next].prev = n.next, n.prev
}

func (l *LRU) pushFront(i uint16) {
	first := l.nodes[0].next
	l.nodes[i].prev, l.nodes[i].next = 0, first
	l.nodes[first].prev, l.nodes[0].next = i, i
}
