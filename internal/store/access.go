package store

import (
	"bytes"
	"math/bits"

	"github.com/larder/larder/internal/store/word"
)

// An accessLog records when entries were last used, in a file that all processes
// map, so that a read takes no lock and no system call:
//
//	clock(8) unused(56) { read(1) written(1) }
//
// The clock counts the bytes that have been appended. A key's hash picks its slot,
// which holds the tick of the last read and of the last write, or 0 for none. Keys
// that share a slot seem as recent as the most recent of them, so an entry may be
// kept too long, but is never evicted too early.
//
// The slots are hints, so they are read and written without synchronization. The
// callers catch faults.
type accessLog struct {
	file      *layer
	slots     []byte
	tickShift int    // a tick is 1<<tickShift bytes
	opened    uint64 // the clock when this process began
}

const (
	slotsOffset = 64
	ticks       = 255 // after which they wrap round
	// unused is the age of a slot without a tick. Older ticks are forgotten before
	// they can wrap round.
	unused = 128
)

// openAccessLog returns nil if the file cannot be mapped.
func openAccessLog(f *folder, limit uint64) *accessLog {
	const bytesPerSlot, maxSlots, ticksPerLimit = 16, 1 << 25, 16
	size := slotsOffset + 2*int(min(limit/bytesPerSlot, maxSlots))
	if info, err := f.fs.Stat(f.path(accessName)); err == nil && info.Size() > 2*int64(size) {
		_ = f.fs.Remove(f.path(accessName)) // it was made for a larger limit
	}
	file, err := f.mapShared(accessName, size, true)
	if err != nil {
		return nil
	}
	a := &accessLog{file: file, slots: file.data[slotsOffset:size], tickShift: bits.Len64(limit/ticksPerLimit) - 1}
	_ = file.guard(func() error {
		a.opened = a.clock().Load()
		return nil
	})
	return a
}

func (a *accessLog) clock() word.Word { return word.At(a.file.data, 0) }

func (a *accessLog) tickAt(clock uint64) byte { return byte(clock>>a.tickShift%ticks) + 1 }

func (a *accessLog) slot(runHash uint64) (read, written *byte) {
	i := 2 * (uint64(uint32(runHash>>8)) * uint64(len(a.slots)/2) >> 32)
	return &a.slots[i], &a.slots[i+1]
}

func (a *accessLog) recordRead(runHash uint64) {
	read, _ := a.slot(runHash)
	if now := a.tickAt(a.clock().Load()); *read != now { // or else hot keys would dirty their pages
		*read = now
	}
}

// recordWrite notes a write that appended size bytes.
func (a *accessLog) recordWrite(runHash uint64, size int) {
	_, written := a.slot(runHash)
	*written = a.tickAt(a.clock().Add(uint64(size)))
}

// age returns how many ticks before now one was, up to unused.
func age(tick, now byte) int {
	if tick == 0 {
		return unused
	}
	age := (int(now) - int(tick) + ticks) % ticks
	if age > ticks-unused/4 {
		return 0 // it was recorded after now was read
	}
	return min(age, unused)
}

// snapshot returns a copy on the heap, and forgets the ticks that are too old.
func (a *accessLog) snapshot() (frozen *accessLog, clock uint64, err error) {
	err = a.file.guard(func() error {
		clock = a.clock().Load()
		frozen = &accessLog{slots: bytes.Clone(a.slots), tickShift: a.tickShift, opened: a.opened}
		now := a.tickAt(clock)
		for i, tick := range frozen.slots {
			if tick != 0 && age(tick, now) == unused {
				a.slots[i] = 0
			}
		}
		return nil
	})
	return frozen, clock, err
}
