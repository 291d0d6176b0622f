package budget

import (
	"fmt"
	"math"
	"testing"

	"github.com/larder/larder/internal/check"
)

func TestEitherLimitMakesItOver(t *testing.T) {
	for _, limit := range []Limit{{Cost: 20}, {Entries: 2}, {Cost: 100, Entries: 2}, {Cost: 29, Entries: 9}} {
		_, a := open(limit)
		a.Charge(10)
		a.Charge(10)
		atTwo := a.Over()
		a.Charge(10)
		atThree := a.Over()
		a.Refund(10)
		check.Equal(t, fmt.Sprint("over ", limit), []bool{atTwo, atThree, a.Over()}, []bool{false, true, false})
	}
}

func TestOversizeEntriesAreCountedApart(t *testing.T) {
	b, a := open(Limit{Cost: 10})
	a.Charge(math.MaxInt64)
	a.Charge(math.MaxInt64)
	a.Charge(10)
	entries, cost := b.Total()
	check.Equal(t, "entries", entries, 3)
	check.Equal(t, "cost", cost, math.MaxInt64)
	check.Equal(t, "over", a.Over(), false)
	check.Equal(t, "a new limit needs a recount", b.SetLimit(Limit{Cost: 11}), true)
}

func TestCeilingHoldsUntilItIsLifted(t *testing.T) {
	b, a := open(Limit{})
	for range 10 {
		a.Charge(1)
	}
	b.Shrink(0.9)
	check.Equal(t, "over at 10", a.Over(), true)
	a.Refund(1)
	check.Equal(t, "over or roomy at 9", a.Over() || a.Roomy(), false)
	b.Unshrink()
	check.Equal(t, "roomy", a.Roomy(), true)
}

func TestEveryBudgetBoundsItsEntries(t *testing.T) {
	_, a := open(Limit{Entries: math.MaxInt})
	a.used.entries = MaxEntries
	check.Equal(t, "over at the bound", a.Over(), false)
	a.Charge(1)
	check.Equal(t, "over beyond it", a.Over(), true)
}

func open(limit Limit) (*Budget, *Account) {
	b, a := new(Budget), new(Account)
	b.SetLimit(limit)
	b.Open(a)
	return b, a
}

func TestCeilingGrowsUntilItIsNotNeeded(t *testing.T) {
	b, a := open(Limit{})
	for range 10 {
		a.Charge(1)
	}
	b.Shrink(0.5)
	b.Grow(1.5)
	check.Equal(t, "over a ceiling of 8", a.Over(), true)
	b.Grow(1.2)
	check.Equal(t, "shrunk but not over, at 10", b.Shrunk() && !a.Over(), true)
	b.Grow(5)
	check.Equal(t, "shrunk at 50", b.Shrunk(), false)
}

func TestAccountsShareTheLimitExactly(t *testing.T) {
	for _, limit := range []Limit{{Cost: 30}, {Entries: 3}} {
		var b Budget
		var first, second Account
		b.SetLimit(limit)
		b.Open(&first, &second)
		b.Rebalance()
		for range 3 {
			first.Charge(10)
			check.Equal(t, "over with the whole limit", first.Over(), false)
		}
		second.Charge(10)
		check.Equal(t, "over beyond it", second.Over(), true)
		first.Refund(10)
		first.Settle()
		check.Equal(t, "over once the other has made room", second.Over(), false)

		b.SetLimit(Limit{limit.Cost * 2 / 3, limit.Entries * 2 / 3})
		b.Rebalance()
		check.Equal(t, "overdrawn under a lower limit", b.Overdrawn(), true)
		second.Refund(10)
		second.Settle()
		check.Equal(t, "overdrawn after an eviction", b.Overdrawn(), false)
	}
}
