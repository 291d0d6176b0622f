package journal

import (
	"time"

	"github.com/larder/larder/internal/prefault"
	"github.com/larder/larder/internal/prefetch"
	"github.com/larder/larder/internal/store/memtable"
	"github.com/larder/larder/internal/store/word"
)

// A Backoff counts how many times in a row other writers have abandoned one
// writer's record. Each time doubles how long that writer waits for the records
// of others, or two slow writers could abandon each other for ever.
type Backoff int

// Append commits batch after the records that have been replayed. After
// [ErrRaced], replay and try again; after [ErrFull], it takes a new journal. Any
// other error is damage.
func (j *Journal) Append(batch []byte, backoff *Backoff) error {
	if !j.Accepts(len(batch)) {
		return ErrFull
	}
	at, size := j.end, j.recordSize(len(batch))
	slot := word.At(j.data, at)
	pending, done := j.frame(at, reserved, len(batch)), j.frame(at, committed, len(batch))
	if !slot.CompareAndSwap(j.blank(at), pending) {
		j.awaitWriter(*backoff)
		return ErrRaced
	}
	j.putBody(j.data[at:at+size], at, batch)
	if !slot.CompareAndSwap(pending, done) {
		*backoff++
		return ErrRaced
	}
	*backoff = 0
	if err := j.Intact(); err != nil {
		// A salvage must not find a batch whose writer was told that it had failed.
		slot.CompareAndSwap(done, j.frame(at, abandoned, len(batch)))
		return err
	}
	j.mem.Apply(batch)
	j.end += size
	j.visible.Store(uint32(j.end))
	j.RaiseMark()
	const ahead = 512 // the next Accepts would otherwise wait for memory
	prefetch.Slice(j.data[min(j.end+ahead, len(j.data)):min(j.end+ahead+64, len(j.data))])
	return nil
}

// RaiseMark makes other processes notice all that has been replayed here. It
// never lowers the mark, which later writers may have moved on.
func (j *Journal) RaiseMark() {
	for mark := word.At(j.data, markOffset); ; {
		old := mark.Load()
		if uint32(old) >= uint32(j.end) || mark.CompareAndSwap(old, markAt(j.end)) {
			return
		}
	}
}

// Accepts reports whether a batch fits, and its space and the frame after it are
// blank. Stray bytes there have cost nothing yet, but they may be a later record that
// has outlasted a power loss, which must not come back.
func (j *Journal) Accepts(batchLen int) bool {
	if j.v1 || !j.fits(batchLen) {
		return false
	}
	for at := j.end + j.recordSize(batchLen); at > j.end; at -= word.Size {
		if le.Uint64(j.data[at:]) != j.blank(at) {
			return word.At(j.data, j.end).Load() != j.blank(j.end) // another writer has come first
		}
	}
	return true
}

// Warm takes now the page faults that filling a new journal would bring, in the file
// and in a memtable that it replaces by one of full size.
func (j *Journal) Warm() {
	const smallRecord = 32
	j.mem = memtable.New(len(j.data), len(j.data)/smallRecord)
	prefault.ForWriting(j.data)
}

// awaitWriter returns once the frame at j.end is final. It abandons the frame if
// its writer takes far longer than a copy should, which at worst costs that
// writer a retry.
func (j *Journal) awaitWriter(backoff Backoff) {
	const pause, bytesPerPause, maxDoublings = 100 * time.Microsecond, 16 << 10, 12
	slot := word.At(j.data, j.end)
	frame := slot.Load()
	state, length := splitFrame(frame)
	if state != reserved || frame != j.frame(j.end, reserved, length) {
		return
	}
	for range (2 + length/bytesPerPause) << min(backoff, maxDoublings) {
		if slot.Load() != frame {
			return
		}
		time.Sleep(pause)
	}
	slot.CompareAndSwap(frame, j.frame(j.end, abandoned, length))
}

// Seal ends the journal, and leaves all its records replayed.
func (j *Journal) Seal(backoff Backoff) error {
	for {
		if err := j.Replay(); err != nil || j.sealed {
			return err
		}
		if !word.At(j.data, j.end).CompareAndSwap(j.blank(j.end), j.frame(j.end, sealed, 0)) {
			j.awaitWriter(backoff)
		}
	}
}
