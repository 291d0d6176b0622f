package entry

import (
	"testing"
	"unsafe"

	"github.com/larder/larder/internal/check"
)

func TestEntryFillsItsSizeClass(t *testing.T) {
	if size := unsafe.Sizeof(Entry[uint64, uint64]{}); size > 48 {
		t.Errorf("an entry takes %d bytes", size)
	}
}

func TestReleaseReportsThatTheWriterWaits(t *testing.T) {
	e := New(1, 1, 1, 1)
	check.Equal(t, "awaited when new", awaited(e), false)
	e.Block()
	check.Equal(t, "awaited when barred", awaited(e), true)
	e.Park()
	check.Equal(t, "blocked when parked", e.Blocked(), false)
	check.Equal(t, "awaited when parked", awaited(e), true)
	e.Unpark()
	check.Equal(t, "awaited when queued again", awaited(e), false)
}

func TestCountThatWouldWrapRetainsForever(t *testing.T) {
	e := New(1, 1, 1, 1)
	e.Retain()
	e.state.Add(tooManyRefs)
	e.Retain()
	e.state.Add(tooManyRefs - oneRef) // wraps to the first reference alone
	e.Release()
	counted, _ := e.References()
	check.Equal(t, "retained", counted, true)
}

func TestOverwritingEndsBeforeTheVersionWraps(t *testing.T) {
	e, writes := New(1, 1, 0, 1), 0
	for e.BeginWrite() {
		writes++
		check.Equal(t, "old value", e.Swap(writes), writes-1)
		e.EndWrite()
	}
	check.Equal(t, "value", e.Value(), maxVersion)
}

func TestBlockedOrFrozenEntryIsNotOverwritten(t *testing.T) {
	barred, frozen := New(1, 1, 1, 1), New(1, 1, 1, 1)
	barred.Block()
	frozen.Freeze()
	check.Equal(t, "either can be written", barred.BeginWrite() || frozen.BeginWrite(), false)
}

// awaited retains and releases e.
func awaited(e *Entry[int, int]) bool {
	e.Retain()
	awaited, _ := e.Release()
	return awaited
}

func TestDeadlineIsEitherProlongedOrExpired(t *testing.T) {
	life := Life{Now: 100, Until: 200, Idle: 10}
	d := NewTimed(1, 1, 1, 1, life).Deadline()
	check.Equal(t, "used in time", d.Use(109, life.Idle), true)
	check.Equal(t, "expired when first due", d.Expire(110), false)
	check.Equal(t, "renewed to an earlier deadline", d.Renew(Life{Now: 111, Until: 199, Idle: 10}), false)
	check.Equal(t, "expired when idle", d.Expire(119), true)
	check.Equal(t, "used by one who read the clock before", d.Use(118, life.Idle), false)
	check.Equal(t, "renewed by such a one", d.Renew(Life{Now: 118, Until: 300, Idle: 10}), false)
}
