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
	check.Equal(t, "awaited when new", e.Retain().Release(), false)
	e.Close()
	check.Equal(t, "awaited when closed", e.Retain().Release(), true)
	e.Park()
	check.Equal(t, "closing when parked", e.Closing(), false)
	check.Equal(t, "awaited when parked", e.Retain().Release(), true)
	e.Unpark()
	check.Equal(t, "awaited when queued again", e.Retain().Release(), false)
}

func TestCountThatWouldWrapRetainsForever(t *testing.T) {
	e := New(1, 1, 1, 1).Retain()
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

func TestClosedOrFrozenEntryIsNotOverwritten(t *testing.T) {
	closed, frozen := New(1, 1, 1, 1), New(1, 1, 1, 1)
	closed.Close()
	frozen.Freeze()
	check.Equal(t, "either can be written", closed.BeginWrite() || frozen.BeginWrite(), false)
}
