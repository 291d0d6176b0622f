package budget

import (
	"fmt"
	"math"
	"testing"

	"github.com/larder/larder/internal/check"
)

func TestEitherLimitMakesItOver(t *testing.T) {
	for _, limit := range []Limit{{Cost: 20}, {Entries: 2}, {Cost: 100, Entries: 2}, {Cost: 29, Entries: 9}} {
		var b Budget
		b.SetLimit(limit)
		b.Charge(10)
		b.Charge(10)
		atTwo := b.Over()
		b.Charge(10)
		atThree := b.Over()
		b.Refund(10)
		check.Equal(t, fmt.Sprint("over ", limit), []bool{atTwo, atThree, b.Over()}, []bool{false, true, false})
	}
}

func TestOversizeEntriesAreCountedApart(t *testing.T) {
	var b Budget
	b.SetLimit(Limit{Cost: 10})
	b.Charge(math.MaxInt64)
	b.Charge(math.MaxInt64)
	b.Charge(10)
	entries, cost := b.Total()
	check.Equal(t, "entries", entries, 3)
	check.Equal(t, "cost", cost, math.MaxInt64)
	check.Equal(t, "over", b.Over(), false)
	check.Equal(t, "a new limit needs a recount", b.SetLimit(Limit{Cost: 11}), true)
}

func TestCeilingHoldsUntilItIsLifted(t *testing.T) {
	var b Budget
	for range 10 {
		b.Charge(1)
	}
	b.Shrink(0.9)
	check.Equal(t, "over at 10", b.Over(), true)
	b.Refund(1)
	check.Equal(t, "over or roomy at 9", b.Over() || b.Roomy(), false)
	b.Unshrink()
	check.Equal(t, "roomy", b.Roomy(), true)
}

func TestEveryBudgetBoundsItsEntries(t *testing.T) {
	var b Budget
	b.SetLimit(Limit{Entries: math.MaxInt})
	b.used.entries = MaxEntries
	check.Equal(t, "over at the bound", b.Over(), false)
	b.Charge(1)
	check.Equal(t, "over beyond it", b.Over(), true)
}
