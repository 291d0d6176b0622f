package budget

import "sync/atomic"

// An Account is one shard's part of a [Budget], and is guarded by that shard's lock.
type Account struct {
	budget   *Budget
	shared   bool  // there are other accounts
	used     usage // by the entries that the limits apply to
	oversize usage
	maxCost  int64 // no entry costs more
	borrowed Limit // if shared; it equals used between operations
}

// Shared reports whether the budget has other accounts.
func (a *Account) Shared() bool { return a.shared }

// Oversize reports whether an entry of this cost could never fit.
func (a *Account) Oversize(cost int64) bool {
	limit := a.budget.limit.Cost
	return limit > 0 && cost > limit
}

// Outweighs reports whether an entry of this cost would take most of a shared
// account's fair part.
func (a *Account) Outweighs(cost int64) bool {
	b := a.budget
	return b.binding.Cost > 0 && cost > b.binding.Cost/int64(2*len(b.accounts)) && !a.Oversize(cost)
}

// LimitsCost reports whether there is a limit on cost.
func (a *Account) LimitsCost() bool { return a.budget.binding.Cost > 0 }

// Binding returns the limits of all the accounts together, lowered to any ceiling.
func (a *Account) Binding() Limit { return a.budget.binding }

// Full reports whether a sole account is within the limits, and has to give up an
// entry to take one of this cost. It need not hear of that if the two cost the same.
func (a *Account) Full(cost int64) bool {
	l := &a.budget.binding
	switch {
	case a.shared:
		return false
	case l.Cost == 0:
		return a.used.entries == l.Entries
	}
	return cost <= l.Cost && !a.used.exceeds(*l) && (a.used.entries == l.Entries || cost > l.Cost-a.used.cost())
}

// Charge counts an entry.
func (a *Account) Charge(cost int64) {
	a.usageFor(cost).add(usage{costLow: uint64(cost), entries: 1})
	a.maxCost = max(a.maxCost, cost)
}

// Refund undoes a Charge.
func (a *Account) Refund(cost int64) { a.usageFor(cost).remove(cost) }

func (a *Account) usageFor(cost int64) *usage {
	if a.Oversize(cost) {
		return &a.oversize
	}
	return &a.used
}

// Over reports whether something has to be evicted. A shared account first
// borrows what it can.
func (a *Account) Over() bool {
	b := a.budget
	switch {
	case a.used.entries > b.maxEntries:
		return true
	case !a.shared:
		return a.used.exceeds(b.binding)
	}
	over := false
	if b.binding.Entries > 0 && a.used.entries > a.borrowed.Entries {
		a.borrowed.Entries += int(take(&b.freeEntries, uint64(a.used.entries-a.borrowed.Entries)))
		over = a.used.entries > a.borrowed.Entries
	}
	// The sum fits costLow, being one entry's cost more than the limit at most.
	if b.binding.Cost > 0 && a.used.costLow > uint64(a.borrowed.Cost) {
		a.borrowed.Cost += take(&b.freeCost, a.used.costLow-uint64(a.borrowed.Cost))
		over = over || a.used.costLow > uint64(a.borrowed.Cost)
	}
	return over
}

// take subtracts up to want from free, and returns how much.
func take(free *atomic.Int64, want uint64) int64 {
	for {
		have := free.Load()
		if have <= 0 {
			return 0
		}
		got := int64(min(want, uint64(have)))
		if free.CompareAndSwap(have, have-got) {
			return got
		}
	}
}

// Settle gives back what a shared account has borrowed and does not use.
func (a *Account) Settle() {
	if a.shared {
		a.giveBack()
	}
}

func (a *Account) giveBack() {
	b := a.budget
	if spare := a.borrowed.Entries - a.used.entries; spare > 0 && b.binding.Entries > 0 {
		a.borrowed.Entries -= spare
		b.freeEntries.Add(int64(spare))
	}
	if spare := a.borrowed.Cost - a.used.cost(); spare > 0 && b.binding.Cost > 0 {
		a.borrowed.Cost -= spare
		b.freeCost.Add(spare)
	}
}

// Lean reports whether the account uses clearly less than its fair part.
func (a *Account) Lean() bool {
	b := a.budget
	scale := float64(len(b.accounts)) * 64 / 63
	return (b.binding.Entries == 0 || float64(a.used.entries)*scale < float64(b.binding.Entries)) &&
		(b.binding.Cost == 0 || float64(a.used.cost())*scale < float64(b.binding.Cost))
}

// Roomy reports whether more than a tenth of the limit is free.
func (a *Account) Roomy() bool {
	b := a.budget
	switch l := b.limit; {
	case a.used.entries == l.Entries && l.Entries > 9, b.Shrunk(): // the first spares a full cache the divisions
		return false
	case a.shared:
		return (l.Entries == 0 || b.freeEntries.Load() >= int64(l.Entries/10)) && (l.Cost == 0 || b.freeCost.Load() >= l.Cost/10)
	default:
		return !a.used.exceeds(Limit{l.Cost - l.Cost/10, l.Entries - l.Entries/10})
	}
}

// FarOver reports whether the entries add up to over twice the limit, and are more than
// the few that a program would have in hand at once.
func (a *Account) FarOver() bool {
	const few = 4
	all, l := a.used, a.budget.limit
	if a.oversize.entries > few {
		all.add(a.oversize)
	}
	return all.entries > few && (l.Entries > 0 && all.entries/2 > l.Entries || l.Cost > 0 && all.cost()/2 > l.Cost)
}

// EntriesPerCost returns the inverse of the mean cost if cost is what runs out
// first, and otherwise zero.
func (a *Account) EntriesPerCost() float64 {
	l := a.budget.binding
	if l.Cost == 0 {
		return 0
	}
	n, cost := float64(a.used.entries), float64(a.used.cost())
	if cost == 0 || l.Entries > 0 && cost/float64(l.Cost) < n/float64(l.Entries) {
		return 0
	}
	return n / cost
}
