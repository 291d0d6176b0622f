// Package stripe spreads a counter over cache lines, so that goroutines that
// count at the same time seldom write to the same one.
package stripe

import (
	"sync/atomic"
	"unsafe"
)

const stripeBits = 6

// A Counter is safe for concurrent use. The zero value is ready.
type Counter struct {
	stripes [1 << stripeBits]struct {
		atomic.Int64
		_ [56]byte
	}
}

// Local returns the calling goroutine's part of the counter. The address of
// its stack stands in for its identity, and is never turned back into a pointer.
func (c *Counter) Local() *atomic.Int64 {
	var onStack byte
	const smallestStack = 2 << 10
	at := uint64(uintptr(unsafe.Pointer(&onStack)) / smallestStack)
	return &c.stripes[at*0x9e3779b97f4a7c15>>(64-stripeBits)].Int64
}

// Sum adds up the parts, one after another.
func (c *Counter) Sum() int64 {
	var sum int64
	for i := range c.stripes {
		sum += c.stripes[i].Load()
	}
	return sum
}
