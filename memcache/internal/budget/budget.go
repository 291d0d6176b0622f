// Package budget adds up a cache's entries and costs, and compares them with its
// limits.
//
//	var b budget.Budget
//	b.SetLimit(budget.Limit{Cost: 100})
//	b.Charge(cost)
//	for b.Over() {
//		b.Refund(evict())
//	}
//
// An entry that costs more than the whole limit is oversize. It stays only while
// it is retained, and is counted apart so that it pushes nothing else out.
package budget

import (
	"math"
	"math/bits"
)

// A Limit bounds the entries and the sum of their costs. A zero field bounds nothing.
type Limit struct {
	Cost    int64
	Entries int
}

// MaxEntries bounds every cache. A queue can have as many holes as entries, and
// an entry has 30 bits for its position.
const MaxEntries = 500_000_000

// A Budget is not safe for concurrent use. The zero value has no limit.
type Budget struct {
	limit    Limit
	ceiling  Limit // a second limit, while memory is short
	used     usage // by the entries that the limits apply to
	oversize usage
	maxCost  int64 // no entry costs more
}

// Limit returns the limit that was last set.
func (b *Budget) Limit() Limit { return b.limit }

// SetLimit changes the limit. If that may have changed which entries are
// oversize, it reports so, and the caller must Clear and charge them all again.
func (b *Budget) SetLimit(l Limit) (recount bool) {
	changed := l.Cost != b.limit.Cost
	b.limit = l
	return changed && (b.oversize.entries > 0 || b.Oversize(b.maxCost))
}

// Shrink sets a ceiling at the given fraction of what is in use. It applies to
// both entries and cost, since either may reflect memory better.
func (b *Budget) Shrink(keep float64) {
	b.ceiling = Limit{Entries: max(1, int(keep*float64(b.used.entries)))}
	if b.used.entries > 1 {
		b.ceiling.Cost = int64(keep * float64(b.used.cost()))
	}
}

// Unshrink lifts the ceiling.
func (b *Budget) Unshrink() { b.ceiling = Limit{} }

// Clear forgets all entries.
func (b *Budget) Clear() { b.used, b.oversize, b.maxCost = usage{}, usage{}, 0 }

// Oversize reports whether an entry of this cost could never fit.
func (b *Budget) Oversize(cost int64) bool { return b.limit.Cost > 0 && cost > b.limit.Cost }

// Charge counts an entry.
func (b *Budget) Charge(cost int64) {
	b.account(cost).add(usage{costLow: uint64(cost), entries: 1})
	b.maxCost = max(b.maxCost, cost)
}

// Refund undoes a Charge.
func (b *Budget) Refund(cost int64) { b.account(cost).remove(cost) }

func (b *Budget) account(cost int64) *usage {
	if b.Oversize(cost) {
		return &b.oversize
	}
	return &b.used
}

// Total returns the number of entries and the sum of their costs, or
// [math.MaxInt64] if the sum is greater. It includes oversize entries.
func (b *Budget) Total() (entries int, cost int64) {
	all := b.used
	all.add(b.oversize)
	return all.entries, all.cost()
}

// Over reports whether something has to be evicted.
func (b *Budget) Over() bool {
	return b.used.exceeds(b.limit) || b.used.exceeds(b.ceiling) || b.used.entries > MaxEntries
}

// Roomy reports whether more than a tenth of the limit is free.
func (b *Budget) Roomy() bool {
	l := b.limit
	return b.ceiling == Limit{} && !b.used.exceeds(Limit{l.Cost - l.Cost/10, l.Entries - l.Entries/10})
}

// EntriesPerCost returns the inverse of the mean cost if cost is what runs out
// first, and otherwise zero.
func (b *Budget) EntriesPerCost() float64 {
	l := b.limit
	if b.ceiling != (Limit{}) {
		l = b.ceiling
	}
	if l.Cost == 0 {
		return 0
	}
	n, cost := float64(b.used.entries), float64(b.used.cost())
	if cost == 0 || l.Entries > 0 && cost/float64(l.Cost) < n/float64(l.Entries) {
		return 0
	}
	return n / cost
}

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
