// Package budget adds up a cache's entries and costs, and compares them with its
// limits.
//
//	var b budget.Budget
//	b.SetLimit(budget.Limit{Cost: 100})
//	b.Open(&account)
//
//	account.Charge(cost)
//	for account.Over() {
//		account.Refund(evict())
//	}
//	account.Settle()
//
// Each shard of a cache has an [Account]. A sole account compares its sums with the
// limits, and may stay over them. Several accounts borrow from what the Budget has
// free, and settle before their locks are given up, so together they are never
// over. A shard that evicts as much as it adds writes nothing that others share.
//
// An entry that costs more than the whole limit is oversize. It stays only while
// it is retained, and is counted apart so that it pushes nothing else out.
package budget

import (
	"cmp"
	"math"
	"slices"
	"sync/atomic"
)

// A Limit bounds the entries and the sum of their costs. A zero field bounds nothing.
type Limit struct {
	Cost    int64
	Entries int
}

// MaxEntries bounds every cache. A queue can have as many holes as entries, and
// an entry has 30 bits for its position.
const MaxEntries = 500_000_000

// A Budget holds the limits. Its methods need the locks of all its accounts, and a
// change must be followed by [Budget.Rebalance].
type Budget struct {
	limit      Limit
	ceiling    Limit // a second limit, while memory is short
	binding    Limit // the lower of the two in each field
	accounts   []*Account
	maxEntries int // for each account

	// What no account has borrowed, where there are several and binding has a bound.
	_                     [128]byte
	freeEntries, freeCost atomic.Int64
	_                     [112]byte
}

// Open replaces b's accounts with these, which it empties.
func (b *Budget) Open(accounts ...*Account) {
	b.accounts, b.maxEntries = accounts, MaxEntries/len(accounts)
	for _, a := range accounts {
		*a = Account{budget: b, shared: len(accounts) > 1}
	}
}

// Limit returns the limit that was last set.
func (b *Budget) Limit() Limit { return b.limit }

// SetLimit changes the limit. If that may have changed which entries are
// oversize, it reports so, and the caller must charge them all to new accounts.
func (b *Budget) SetLimit(l Limit) (recount bool) {
	changed := l.Cost != b.limit.Cost
	b.limit = l
	b.setCeiling(b.ceiling)
	return changed && slices.ContainsFunc(b.accounts, func(a *Account) bool {
		return a.oversize.entries > 0 || a.Oversize(a.maxCost)
	})
}

// Shrink sets a ceiling at the given fraction of what is in use. It applies to
// both entries and cost, since either may reflect memory better.
func (b *Budget) Shrink(keep float64) {
	used := b.used()
	ceiling := Limit{Entries: max(1, int(keep*float64(used.entries)))}
	if used.entries > 1 {
		ceiling.Cost = int64(keep * float64(used.cost()))
	}
	b.setCeiling(ceiling)
}

// Grow multiplies the ceiling, and lifts it once it is four times what is in use.
func (b *Budget) Grow(factor float64) {
	used := b.used()
	entries := math.Ceil(factor * float64(b.ceiling.Entries))
	cost := math.Ceil(factor * float64(b.ceiling.Cost))
	unneeded := entries > 4*float64(used.entries) && (cost == 0 || cost > 4*float64(used.cost()))
	if unneeded || entries > MaxEntries || cost > math.MaxInt64/2 {
		b.Unshrink()
		return
	}
	b.setCeiling(Limit{int64(cost), int(entries)})
}

// Unshrink lifts the ceiling.
func (b *Budget) Unshrink() { b.setCeiling(Limit{}) }

// Shrunk reports whether there is a ceiling.
func (b *Budget) Shrunk() bool { return b.ceiling != Limit{} }

func (b *Budget) setCeiling(c Limit) {
	b.ceiling = c
	b.binding = Limit{lower(b.limit.Cost, c.Cost), lower(b.limit.Entries, c.Entries)}
}

// lower returns the lower of two bounds, where zero is none.
func lower[N int | int64](a, b N) N { return cmp.Or(min(a, b), max(a, b)) }

// Rebalance lends each account what it uses, even if that leaves b overdrawn. It
// reports false if the sum is too large to be shared among several accounts.
func (b *Budget) Rebalance() bool {
	used := b.used()
	for _, a := range b.accounts {
		a.borrowed = Limit{a.used.cost(), a.used.entries}
	}
	b.freeEntries.Store(int64(b.binding.Entries - used.entries))
	b.freeCost.Store(b.binding.Cost - used.cost())
	return len(b.accounts) == 1 || b.binding.Cost == 0 || used.cost() < math.MaxInt64
}

// Overdrawn reports whether several accounts together are over the limits. They
// must then refund and settle until they are not, or be merged into one.
func (b *Budget) Overdrawn() bool {
	return len(b.accounts) > 1 &&
		(b.binding.Entries > 0 && b.freeEntries.Load() < 0 || b.binding.Cost > 0 && b.freeCost.Load() < 0)
}

// MaxAccounts returns how many accounts would each have room for several entries
// of the given cost.
func (b *Budget) MaxAccounts(maxCost int64) int {
	if b.binding.Cost == 0 || maxCost == 0 {
		return math.MaxInt32
	}
	return int(min(b.binding.Cost/maxCost/4, math.MaxInt32))
}

// Total returns the number of entries and the sum of their costs, or
// [math.MaxInt64] if the sum is greater. It includes oversize entries.
func (b *Budget) Total() (entries int, cost int64) {
	all := b.used()
	for _, a := range b.accounts {
		all.add(a.oversize)
	}
	return all.entries, all.cost()
}

func (b *Budget) used() (sum usage) {
	for _, a := range b.accounts {
		sum.add(a.used)
	}
	return sum
}
