package journal

import (
	"time"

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
	slot := word.At(j.data, j.end)
	pending, done := j.frame(reserved, len(batch), nil), j.frame(committed, len(batch), batch)
	if !slot.CompareAndSwap(0, pending) {
		j.awaitWriter(*backoff)
		return ErrRaced
	}
	copy(j.data[j.end+word.Size:], batch)
	if !slot.CompareAndSwap(pending, done) {
		*backoff++
		return ErrRaced
	}
	*backoff = 0
	j.mem.Apply(batch)
	j.end += recordSize(len(batch))
	j.visible.Store(uint32(j.end))
	j.RaiseMark()
	return j.Intact()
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

// Accepts reports whether a batch fits, and the unused space is blank. Stray
// bytes there, left by damage or a power loss, have cost nothing yet, but would
// pass for a damaged frame once the records reached them.
func (j *Journal) Accepts(batchLen int) bool {
	if !j.fits(batchLen) {
		return false
	}
	if !j.blank {
		j.blank = isBlank(j.data[j.end:len(j.data)-word.Size]) ||
			word.At(j.data, j.end).Load() != 0 // another writer, which has looked already
	}
	return j.blank
}

// AssumeBlank spares Accepts its look at a file that the caller has just made.
func (j *Journal) AssumeBlank() { j.blank = true }

// awaitWriter returns once the frame at j.end is final. It abandons the frame if
// its writer takes far longer than a copy should, which at worst costs that
// writer a retry.
func (j *Journal) awaitWriter(backoff Backoff) {
	const pause, bytesPerPause, maxDoublings = 100 * time.Microsecond, 16 << 10, 12
	slot := word.At(j.data, j.end)
	frame := slot.Load()
	state, length := splitFrame(frame)
	if state != reserved || frame != j.frame(reserved, length, nil) {
		return
	}
	for range (2 + length/bytesPerPause) << min(backoff, maxDoublings) {
		if slot.Load() != frame {
			return
		}
		time.Sleep(pause)
	}
	slot.CompareAndSwap(frame, j.frame(abandoned, length, nil))
}

// Seal ends the journal, and leaves all its records replayed.
func (j *Journal) Seal(backoff Backoff) error {
	for {
		if err := j.Replay(); err != nil || j.sealed {
			return err
		}
		if !word.At(j.data, j.end).CompareAndSwap(0, j.frame(sealed, 0, nil)) {
			j.awaitWriter(backoff)
		}
	}
}
