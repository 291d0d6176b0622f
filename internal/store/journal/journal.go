// Package journal is a log of batches in a file of fixed size that every process
// maps and appends to:
//
//	j, err := journal.Attach(mapping, id, &schema)
//	err = j.Replay()                // into j.Mem(), what others have appended
//	err = j.Append(batch, &backoff) // ErrRaced: replay and try again
//
// The file is
//
//	header(8) mark(8) { frame(8) sums(8) batch, padded to 8 } { blank(8) } id(8)
//	frame:  length<<3 | state (4), a check of that (4)
//	sums:   a checksum of the record (4), a hash of its keys alone (4)
//	mark:   an offset that the records reach at least (4), its complement (4)
//
// Appending takes no lock, so no writer can strand the others by dying or being
// stopped. A frame changes only by compare-and-swap:
//
//	blank → reserved → committed    by its writer, which copies the batch in between
//	        reserved → abandoned    by another writer, which has waited long enough
//	blank → sealed                  the journal ends here
//
// Only the first blank frame is ever reserved, and only once all before it are
// final, so every process sees the same records in the same order. A writer
// whose frame was abandoned copies into space that nobody reads, fails to
// commit, and tries again.
//
// The mark is raised before Append returns, so it tells readers that there is news.
//
// A blank word is not zero, but depends on the ID and on its offset, and the blanks
// are synced before the journal is used. What a power loss kept from the disk is
// therefore blank, and what damage has zeroed or garbled is not. See [Salvage].
//
// Version 1 had zeros for blanks and no sums. It is read and sealed, but not
// appended to.
//
// Any access to the mapping can fault, which the caller must handle.
package journal

import (
	"bytes"
	"errors"
	"sync/atomic"

	"github.com/larder/larder/internal/crc32c"
	"github.com/larder/larder/internal/prefault"
	"github.com/larder/larder/internal/store/memtable"
	"github.com/larder/larder/internal/store/word"
	"github.com/larder/larder/internal/table"
)

// MaxBatch is the length of the longest batch.
const MaxBatch = 1<<(32-stateBits) - 1

// The errors that are not damage.
var (
	ErrRaced = errors.New("another writer came first")
	ErrFull  = errors.New("the journal is full")
)

var (
	errTruncated = errors.New("the journal has lost its end")
	errHeader    = errors.New("wrong magic number or version")
	errChecksum  = errors.New("checksum mismatch")
	errMalformed = errors.New("malformed journal")
)

// A Journal is one process's view of a journal file. All but Behind is for one
// goroutine at a time.
type Journal struct {
	layout
	data   []byte
	schema *table.Schema
	mem    *memtable.Table

	end    int // of the records that have been replayed into mem
	sealed bool

	visible atomic.Uint32 // end, for Behind
}

// Attach replays the journal in data, which it borrows.
func Attach(data []byte, id uint64, schema *table.Schema) (*Journal, error) {
	j, err := newJournal(data, layout{id, bytes.HasPrefix(data, []byte(headerV1))}, schema)
	if err != nil {
		return nil, err
	}
	return j, j.Replay()
}

func newJournal(data []byte, l layout, schema *table.Schema) (*Journal, error) {
	if len(data) < firstRecord+trailerSize || len(data) > 2*MaxBatch || len(data)%word.Size != 0 {
		return nil, errMalformed
	}
	j := &Journal{layout: l, data: data, schema: schema, end: firstRecord}
	// Most processes write little, and each page that they touch costs them a fault.
	const usualRecord, spare = 48, 512
	used, _ := j.mark()
	used = min(used, len(data), maxPresize)
	prefault.ForReading(data[:used])
	j.mem = memtable.New(used+spare, used/usualRecord)
	return j, nil
}

// maxPresize bounds the memtable that is allocated ahead of the records.
const maxPresize = 2 << 20

// Mem returns the table that the records are replayed into.
func (j *Journal) Mem() *memtable.Table { return j.mem }

// Used returns how many bytes of the file have been replayed.
func (j *Journal) Used() int { return j.end }

// Sealed reports whether the replay has reached the journal's end for good.
func (j *Journal) Sealed() bool { return j.sealed }

// Outdated reports whether the journal has version 1, in which a power loss cannot
// be told from damage.
func (j *Journal) Outdated() bool { return j.v1 }

// Behind reports whether an Append has returned, in any process, whose record
// has not been replayed.
func (j *Journal) Behind() bool { return uint32(word.At(j.data, markOffset).Load()) > j.visible.Load() }

// mark returns the mark, or 0 if it is damaged.
func (j *Journal) mark() (offset int, ok bool) {
	mark := word.At(j.data, markOffset).Load()
	offset = int(mark & (1<<31 - 1))
	if mark != markAt(offset) {
		return 0, false
	}
	return offset, true
}

// Intact fails if the file has been truncated or invalidated.
func (j *Journal) Intact() error {
	if word.At(j.data, len(j.data)-word.Size).Load() != j.id {
		return errTruncated
	}
	if word.At(j.data, 0).Load() != j.header() {
		return errHeader
	}
	return nil
}

func (j *Journal) fits(batchLen int) bool {
	return !j.sealed && j.recordSize(batchLen) <= len(j.data)-trailerSize-j.end
}

// Replay applies the records that have been committed since it last ran. Any
// error is damage.
func (j *Journal) Replay() error {
	mark, ok := j.mark() // first, since the records only grow
	err := j.replayRecords()
	j.visible.Store(uint32(j.end))
	if err != nil {
		return err
	}
	if !ok || mark > j.end {
		return errMalformed
	}
	return j.Intact()
}

// replayRecords goes on until a frame that is blank, reserved or the seal, or else
// until a record that is damaged.
func (j *Journal) replayRecords() error {
	for !j.sealed {
		frame := word.At(j.data, j.end).Load()
		if frame == j.blank(j.end) {
			break
		}
		state, length := splitFrame(frame)
		if !j.validFrame(frame) {
			return errMalformed
		}
		if state == reserved && j.overtaken(frame) {
			return errMalformed
		}
		j.sealed = state == sealed
		if j.sealed || state == reserved {
			break
		}
		if state == committed {
			if err := j.applyRecord(frame); err != nil {
				return err
			}
		}
		j.end += j.recordSize(length)
	}
	return nil
}

// overtaken reports whether the reserved frame at j.end has another after it. No writer
// leaves that, but a power loss can, and abandoning the frame would then make a hole.
func (j *Journal) overtaken(frame uint64) bool {
	_, length := splitFrame(frame)
	next := j.end + j.recordSize(length)
	return word.At(j.data, next).Load() != j.blank(next) && word.At(j.data, j.end).Load() == frame
}

// validFrame reports whether frame is one that can stand at j.end.
func (j *Journal) validFrame(frame uint64) bool {
	state, length := splitFrame(frame)
	if state < reserved || state > sealed || state != sealed && !j.fits(length) {
		return false
	}
	// In version 1 the frame of a committed record holds the checksum of the batch.
	return frame == j.frame(j.end, state, length) || j.v1 && state == committed
}

// applyRecord checks the committed record at j.end, and applies it.
func (j *Journal) applyRecord(frame uint64) error {
	_, length := splitFrame(frame)
	batch := j.mem.Scratch(length) // so that what is checked is what is kept
	copy(batch, j.batchAtEnd(length))
	var sound bool
	if j.v1 {
		sound = uint32(frame>>32) == crc32c.Update(j.seed(j.end, uint32(frame)), batch)
	} else {
		checksum, keys := j.sumsAtEnd()
		sound = checksum == j.checksum(j.end, keys, batch)
	}
	if !sound {
		return errChecksum
	}
	if !memtable.Valid(batch, j.schema) {
		return errMalformed
	}
	j.mem.Apply(batch)
	return nil
}

func (j *Journal) batchAtEnd(length int) []byte { return j.data[j.end+j.recordSize(0):][:length] }

func (j *Journal) sumsAtEnd() (checksum, keys uint32) {
	sums := le.Uint64(j.data[j.end+word.Size:])
	return uint32(sums), uint32(sums >> 32)
}
