package budget

import (
	"math"
	"math/bits"
)

// A usage sums up some entries. Retained entries can add up to any cost, so
// the sum has 128 bits.
type usage struct {
	costHigh, costLow uint64
	entries           int
}

func (u *usage) add(v usage) {
	var carry uint64
	u.costLow, carry = bits.Add64(u.costLow, v.costLow, 0)
	u.costHigh += v.costHigh + carry
	u.entries += v.entries
}

func (u *usage) remove(cost int64) {
	var borrow uint64
	u.costLow, borrow = bits.Sub64(u.costLow, uint64(cost), 0)
	u.costHigh -= borrow
	u.entries--
}

// cost saturates at math.MaxInt64.
func (u *usage) cost() int64 {
	if u.costHigh > 0 {
		return math.MaxInt64
	}
	return int64(min(u.costLow, math.MaxInt64))
}

func (u *usage) exceeds(l Limit) bool {
	return l.Entries > 0 && u.entries > l.Entries || l.Cost > 0 && (u.costHigh > 0 || u.costLow > uint64(l.Cost))
}
