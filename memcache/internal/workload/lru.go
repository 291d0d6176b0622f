package workload

import "container/list"

// An lru is the plainest LRU cache, as the standard to meet.
type lru struct {
	size  int
	order list.List // of keys, the newest first
	keys  map[uint64]*list.Element
}

func newLRU(size int) *lru { return &lru{size: size, keys: make(map[uint64]*list.Element, size)} }

func (c *lru) Get(key uint64) bool {
	e := c.keys[key]
	if e != nil {
		c.order.MoveToFront(e)
	}
	return e != nil
}

func (c *lru) Set(key uint64) {
	if c.Get(key) {
		return
	}
	if len(c.keys) == c.size {
		delete(c.keys, c.order.Remove(c.order.Back()).(uint64))
	}
	c.keys[key] = c.order.PushFront(key)
}

func (c *lru) Remove(key uint64) {
	if e := c.keys[key]; e != nil {
		c.order.Remove(e)
		delete(c.keys, key)
	}
}
