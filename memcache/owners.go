package memcache

import (
	"maps"
	"reflect"
	"sync"
)

// owners counts, for each pointer that is a value, the entries that have it and
// are yet to be finalized. Those may be in any shards, so it has locks of its own,
// which are taken last. Its length is a power of two.
type owners []ownerStripe

type ownerStripe struct {
	mu     sync.Mutex
	counts map[any]int
	peak   int // the most that counts has held
	_      [cacheLine - 24]byte
}

func (o owners) stripeOf(pointer any) *ownerStripe {
	address := uint64(reflect.ValueOf(pointer).Pointer()) // it is on the heap, so it does not move
	return &o[address*0x9e3779b97f4a7c15>>32&uint64(len(o)-1)]
}

func (o owners) add(pointer any) {
	s := o.stripeOf(pointer)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.counts == nil {
		s.counts = make(map[any]int)
	}
	s.counts[pointer]++
	s.peak = max(s.peak, len(s.counts))
}

// remove undoes an add, and reports whether that was the last.
func (o owners) remove(pointer any) bool {
	s := o.stripeOf(pointer)
	s.mu.Lock()
	defer s.mu.Unlock()
	if n := s.counts[pointer]; n > 1 {
		s.counts[pointer] = n - 1
		return false
	}
	delete(s.counts, pointer)
	if s.peak > 8 && len(s.counts) < s.peak/8 { // a map never shrinks by itself
		s.counts, s.peak = maps.Collect(maps.All(s.counts)), len(s.counts)
	}
	return true
}
