package store

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"runtime"
	"runtime/debug"
	"time"

	"github.com/larder/larder/internal/table"
	"github.com/larder/larder/internal/vfs"
)

// A journal is a preallocated file that every process maps and appends to:
//
//	header(8) mark(8) { frame(8) batch, padded to 8 } zeros id(8)
//	frame:  length<<3 | state (4), checksum (4)
//	mark:   an offset that the records reach at least (4), its complement (4)
//
// Appending takes no lock, so no writer can strand the others by dying or being
// stopped. A frame moves only by compare-and-swap:
//
//	0 → reserved → committed    its writer, which copies the batch in between
//	    reserved → abandoned    another writer, tired of waiting
//	0 → sealed                  the journal ends here
//
// Only the first zero frame is ever claimed, and only once all before it are
// final, so every process sees the same records in the same order. A writer
// whose frame was abandoned scribbles on space that nobody reads, fails to
// commit, and tries again.
//
// The mark tells a frame that damage has zeroed from the end of the records.
type journal struct {
	data   []byte
	id     uint64
	schema *table.Schema
	mem    *memtable
	crc    *crc32.Table

	// Guarded by core.mu.
	end      int // of the records replayed into mem
	sealed   bool
	vetted   bool  // the space after end has been seen to be blank
	readOnly error // why data is not writable
}

const (
	reserved uint32 = iota + 1
	committed
	abandoned
	sealed

	stateBits = 3
	maxBatch  = 1<<(32-stateBits) - 1

	wordSize     = 8
	markOffset   = headerSize
	firstRecord  = markOffset + wordSize
	journalSpare = 2 * wordSize // room for the seal, and the id
)

var (
	errRaced     = errors.New("another writer came first")
	errAbandoned = fmt.Errorf("%w, tired of waiting", errRaced)
	errNoRoom    = errors.New("the journal is full")
)

func recordSize(batchLen int) int { return wordSize + (batchLen+wordSize-1)&^(wordSize-1) }

func markAt(offset int) uint64 { return uint64(offset) | uint64(^uint32(offset))<<32 }

// createJournal makes an empty journal of about size bytes, or larger if a
// batch of batchLen bytes needs it.
func (c *config) createJournal(size, batchLen int) (entry, error) {
	const page = 4 << 10
	size = (max(size, firstRecord+recordSize(batchLen)+journalSpare) + page - 1) &^ (page - 1)
	id := newID()
	e := entry{kindJournal, id, uint64(size), id}
	return e, c.create(c.path(e.name()), func(f vfs.File) error {
		if err := f.Allocate(int64(size)); err != nil {
			return err
		}
		if _, err := f.WriteAt(le.AppendUint64([]byte(journalHeader), markAt(firstRecord)), 0); err != nil {
			return err
		}
		_, err := f.WriteAt(le.AppendUint64(nil, id), int64(size-wordSize))
		return err
	})
}

// openJournal settles for reading a journal that it may not write.
func (c *config) openJournal(e entry) (*layer, error) {
	var denied error
	parse := func(l *layer) (err error) {
		if uint64(len(l.data)) != e.size {
			return errReplaced
		}
		if l.journal, err = attachJournal(l.data, e.id, &c.schema); err == nil {
			l.mem, l.journal.readOnly = l.journal.mem, denied
		}
		return err
	}
	l, err := c.mapLayer(e, c.path(e.name()), !c.readOnly, parse)
	if err == nil || c.readOnly || errors.Is(err, ErrDamaged) {
		return l, err
	}
	denied = err
	return c.mapLayer(e, c.path(e.name()), false, parse)
}

func attachJournal(data []byte, id uint64, schema *table.Schema) (*journal, error) {
	if len(data) < firstRecord+journalSpare || len(data) > 2*maxBatch || len(data)%wordSize != 0 {
		return nil, errMalformed
	}
	j := &journal{data: data, id: id, schema: schema, crc: castagnoli(), end: firstRecord}
	j.mem = newMemtable(min(len(data), maxCacheJournal))
	return j, j.follow()
}

// intact also fails once another process has dropped the journal, which it
// signals by spoiling the header.
func (j *journal) intact() error {
	if wordAt(j.data, len(j.data)-wordSize).load() != j.id {
		return errUnreadable
	}
	if wordAt(j.data, 0).load() != le.Uint64([]byte(journalHeader)) {
		return errHeader
	}
	return nil
}

// frame returns the frame of a record at j.end. Only a committed one covers
// its batch.
func (j *journal) frame(state uint32, length int, batch []byte) uint64 {
	low := uint32(length)<<stateBits | state
	sum := low ^ uint32(j.end) ^ uint32(j.id)
	if state == committed {
		sum = crc32.Update(sum, j.crc, batch)
	}
	return uint64(low) | uint64(sum)<<32
}

func splitFrame(frame uint64) (state uint32, length int) {
	return uint32(frame) & (1<<stateBits - 1), int(uint32(frame) >> stateBits)
}

func (j *journal) fits(batchLen int) bool {
	return !j.sealed && recordSize(batchLen) <= len(j.data)-journalSpare-j.end
}

// follow replays the records that have been committed since it last ran.
func (j *journal) follow() error {
	mark := wordAt(j.data, markOffset).load() // first, since the records only grow
	var batch []byte
	for !j.sealed {
		frame := wordAt(j.data, j.end).load()
		if frame == 0 {
			break
		}
		state, length := splitFrame(frame)
		if state < reserved || state > sealed || state != sealed && !j.fits(length) {
			return errMalformed
		}
		if batch = batch[:0]; state == committed {
			batch = append(batch, j.data[j.end+wordSize:][:length]...) // so that what is checked is what is kept
		}
		if frame != j.frame(state, length, batch) {
			return errChecksum
		}
		if !validBatch(batch, j.schema) {
			return errMalformed
		}
		if j.sealed = state == sealed; j.sealed || state == reserved {
			break
		}
		j.mem.apply(batch)
		j.end += recordSize(length)
	}
	if reach := uint32(mark); mark != markAt(int(reach&(1<<31-1))) || reach > uint32(j.end) {
		return errMalformed
	}
	return j.intact()
}

// appendLocked appends batch to the head. Its errors are those of
// journal.append, damage, or the reason why the head is not writable.
func (c *core) appendLocked(batch []byte) (err error) {
	head := c.head
	if head == nil {
		return errNoRoom
	}
	if head.journal.readOnly != nil {
		c.head = nil // the next load tries for a writable one
		return head.journal.readOnly
	}
	defer catch(debug.SetPanicOnFault(true), &err, head)
	switch err = head.journal.append(batch, c.setbacks); {
	case err == nil:
		c.written, c.setbacks = min(c.written+recordSize(len(batch)), c.maxJournal), 0
	case errors.Is(err, errAbandoned):
		c.setbacks++
	case !errors.Is(err, errRaced) && !errors.Is(err, errNoRoom):
		return head.blame(err)
	}
	return err
}

// append commits batch at j.end. After errRaced, follow and try again; after
// errNoRoom, it takes a new journal.
func (j *journal) append(batch []byte, setbacks int) error {
	if !j.takes(len(batch)) {
		return errNoRoom
	}
	slot, claim := wordAt(j.data, j.end), j.frame(reserved, len(batch), nil)
	done := j.frame(committed, len(batch), batch)
	if !slot.replace(0, claim) {
		j.outwait(setbacks)
		return errRaced
	}
	copy(j.data[j.end+wordSize:], batch)
	if !slot.replace(claim, done) {
		return errAbandoned
	}
	j.mem.apply(batch)
	j.end += recordSize(len(batch))
	j.raiseMark()
	return j.intact()
}

// raiseMark never lowers the mark, which later writers may have moved on.
func (j *journal) raiseMark() {
	for mark := wordAt(j.data, markOffset); ; {
		if old := mark.load(); uint32(old) >= uint32(j.end) || mark.replace(old, markAt(j.end)) {
			return
		}
	}
}

// takes reports whether a batch fits, and the unused space is blank. Stray bytes
// there, left by damage or a power loss, have cost nothing yet, but would pass
// for a damaged frame once the records reached them.
func (j *journal) takes(batchLen int) bool {
	if !j.fits(batchLen) {
		return false
	}
	if !j.vetted {
		unused := j.data[j.end : len(j.data)-wordSize]
		j.vetted = bytes.Count(unused, []byte{0}) == len(unused) ||
			wordAt(j.data, j.end).load() != 0 // another writer, which has looked already
	}
	return j.vetted
}

// outwait returns once the frame at j.end is final, abandoning it if its writer
// takes far longer than a copy should. Guessing wrong costs that writer a retry.
// Each setback that the caller has itself had doubles its patience, or two slow
// writers could abandon each other for ever.
func (j *journal) outwait(setbacks int) {
	const spins, nap, bytesPerNap, maxDoublings = 200, 100 * time.Microsecond, 16 << 10, 12
	slot := wordAt(j.data, j.end)
	frame := slot.load()
	state, length := splitFrame(frame)
	if state != reserved || frame != j.frame(reserved, length, nil) {
		return
	}
	for try := range spins + (2+length/bytesPerNap)<<min(setbacks, maxDoublings) {
		if slot.load() != frame {
			return
		}
		if try < spins {
			runtime.Gosched()
		} else {
			time.Sleep(nap)
		}
	}
	slot.replace(frame, j.frame(abandoned, length, nil))
}

// seal ends the journal, and leaves all its records replayed.
func (j *journal) seal(setbacks int) error {
	for {
		if err := j.follow(); err != nil || j.sealed {
			return err
		}
		if !wordAt(j.data, j.end).replace(0, j.frame(sealed, 0, nil)) {
			j.outwait(setbacks)
		}
	}
}
