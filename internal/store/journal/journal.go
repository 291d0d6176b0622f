// Package journal is a log of batches in a preallocated file that every process
// maps and appends to:
//
//	j, err := journal.Attach(mapping, id, &schema)
//	err = j.Replay()                // into j.Mem(), what others have appended
//	err = j.Append(batch, &backoff) // ErrRaced: replay and try again
//
// The file is
//
//	header(8) mark(8) { frame(8) batch, padded to 8 } zeros id(8)
//	frame:  length<<3 | state (4), checksum (4)
//	mark:   an offset that the records reach at least (4), its complement (4)
//
// Appending takes no lock, so no writer can strand the others by dying or being
// stopped. A frame changes only by compare-and-swap:
//
//	0 → reserved → committed    by its writer, which copies the batch in between
//	    reserved → abandoned    by another writer, which has waited long enough
//	0 → sealed                  the journal ends here
//
// Only the first zero frame is ever reserved, and only once all before it are
// final, so every process sees the same records in the same order. A writer
// whose frame was abandoned copies into space that nobody reads, fails to
// commit, and tries again.
//
// The mark tells a frame that damage has zeroed from the end of the records. It
// is raised before Append returns, so it also tells readers that there is news.
//
// The first record is an abandoned one that holds the stamp; see [Salvage].
//
// Any access to the mapping can fault, which the caller must handle.
package journal

import (
	"encoding/binary"
	"errors"
	"io"
	"sync/atomic"

	"github.com/larder/larder/internal/crc32c"
	"github.com/larder/larder/internal/store/memtable"
	"github.com/larder/larder/internal/store/word"
	"github.com/larder/larder/internal/table"
)

const header = "MTAJ\x00\x00\x00\x01"

// The states of a frame.
const (
	reserved uint32 = iota + 1
	committed
	abandoned
	sealed

	stateBits = 3
)

// MaxBatch is the length of the longest batch.
const MaxBatch = 1<<(32-stateBits) - 1

const (
	markOffset  = len(header)
	firstRecord = markOffset + word.Size
	stampedSize = firstRecord + 2*word.Size // of a journal that holds only its stamp
	trailerSize = 2 * word.Size             // room for the seal, and the id

	// maxPresize bounds the memtable that is allocated ahead of the records.
	maxPresize = 2 << 20
)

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

var le = binary.LittleEndian

// A Journal is one process's view of a journal file. All but Behind is for one
// goroutine at a time.
type Journal struct {
	data   []byte
	id     uint64
	schema *table.Schema
	mem    *memtable.Table

	end    int // of the records that have been replayed into mem
	sealed bool
	blank  bool // the space after end is known to hold no stray bytes

	visible atomic.Uint32 // end, for Behind
}

func recordSize(batchLen int) int { return word.Size + (batchLen+word.Size-1)&^(word.Size-1) }

func markAt(offset int) uint64 { return uint64(offset) | uint64(^uint32(offset))<<32 }

func validMark(mark uint64) bool { return mark == markAt(int(mark&(1<<31-1))) }

// Size returns the size for a file of about size bytes, or more if a batch of
// batchLen bytes needs it.
func Size(size, batchLen int) int {
	const page = 4 << 10
	return (max(size, stampedSize+recordSize(batchLen)+trailerSize) + page - 1) &^ (page - 1)
}

// Format turns a file of size zero bytes into an empty journal.
func Format(file io.WriterAt, size int, id, stamp uint64) error {
	return format(file, size, id, stamp, func(j *Journal, data []byte) []byte { return data })
}

// FormatSealed is like Format, but the journal holds batch and is sealed.
func FormatSealed(file io.WriterAt, size int, id, stamp uint64, batch []byte) error {
	return format(file, size, id, stamp, func(j *Journal, data []byte) []byte {
		data = j.appendRecord(data, committed, batch)
		return le.AppendUint64(data, j.frame(sealed, 0, nil))
	})
}

func format(file io.WriterAt, size int, id, stamp uint64, addRecords func(*Journal, []byte) []byte) error {
	j := &Journal{id: id, end: firstRecord}
	data := le.AppendUint64([]byte(header), 0)
	data = addRecords(j, j.appendRecord(data, abandoned, le.AppendUint64(nil, stamp)))
	le.PutUint64(data[markOffset:], markAt(j.end))
	if _, err := file.WriteAt(data, 0); err != nil {
		return err
	}
	_, err := file.WriteAt(le.AppendUint64(nil, id), int64(size-word.Size))
	return err
}

// appendRecord appends a record to data, the first j.end bytes of a new file.
func (j *Journal) appendRecord(data []byte, state uint32, batch []byte) []byte {
	data = append(le.AppendUint64(data, j.frame(state, len(batch), batch)), batch...)
	j.end += recordSize(len(batch))
	return append(data, make([]byte, j.end-len(data))...)
}

// Invalidate overwrites the header of a journal that is being dropped, so that
// the processes that have it mapped stop appending to it.
func Invalidate(file io.WriterAt) error {
	_, err := file.WriteAt([]byte{0}, 0)
	return err
}

// Attach replays the journal in data, which it borrows.
func Attach(data []byte, id uint64, schema *table.Schema) (*Journal, error) {
	j, err := newJournal(data, id, schema)
	if err != nil {
		return nil, err
	}
	return j, j.Replay()
}

func newJournal(data []byte, id uint64, schema *table.Schema) (*Journal, error) {
	if len(data) < firstRecord+trailerSize || len(data) > 2*MaxBatch || len(data)%word.Size != 0 {
		return nil, errMalformed
	}
	j := &Journal{data: data, id: id, schema: schema, end: firstRecord}
	j.mem = memtable.New(min(len(data), maxPresize))
	return j, nil
}

// Mem returns the table that the records are replayed into.
func (j *Journal) Mem() *memtable.Table { return j.mem }

// Used returns how many bytes of the file have been replayed.
func (j *Journal) Used() int { return j.end }

// Sealed reports whether the replay has reached the journal's end for good.
func (j *Journal) Sealed() bool { return j.sealed }

// Behind reports whether an Append has returned, in any process, whose record
// has not been replayed.
func (j *Journal) Behind() bool { return uint32(word.At(j.data, markOffset).Load()) > j.visible.Load() }

// Intact fails if the file has been truncated or invalidated.
func (j *Journal) Intact() error {
	if word.At(j.data, len(j.data)-word.Size).Load() != j.id {
		return errTruncated
	}
	if word.At(j.data, 0).Load() != le.Uint64([]byte(header)) {
		return errHeader
	}
	return nil
}

// frame returns the frame of a record at j.end. Only the checksum of a
// committed one covers its batch.
func (j *Journal) frame(state uint32, length int, batch []byte) uint64 {
	low := uint32(length)<<stateBits | state
	sum := low ^ uint32(j.end) ^ uint32(j.id)
	if state == committed {
		sum = crc32c.Update(sum, batch)
	}
	return uint64(low) | uint64(sum)<<32
}

func splitFrame(frame uint64) (state uint32, length int) {
	return uint32(frame) & (1<<stateBits - 1), int(uint32(frame) >> stateBits)
}

func (j *Journal) fits(batchLen int) bool {
	return !j.sealed && recordSize(batchLen) <= len(j.data)-trailerSize-j.end
}

// Replay applies the records that have been committed since it last ran. Any
// error is damage.
func (j *Journal) Replay() error {
	mark := word.At(j.data, markOffset).Load() // first, since the records only grow
	var batch []byte
	for !j.sealed {
		frame := word.At(j.data, j.end).Load()
		if frame == 0 {
			break
		}
		state, length := splitFrame(frame)
		if state < reserved || state > sealed || state != sealed && !j.fits(length) {
			return errMalformed
		}
		batch = batch[:0]
		if state == committed {
			batch = append(batch, j.data[j.end+word.Size:][:length]...) // so that what is checked is what is kept
		}
		if frame != j.frame(state, length, batch) {
			return errChecksum
		}
		if !memtable.Valid(batch, j.schema) {
			return errMalformed
		}
		j.sealed = state == sealed
		if j.sealed || state == reserved {
			break
		}
		j.mem.Apply(batch)
		j.end += recordSize(length)
	}
	j.visible.Store(uint32(j.end))
	if !validMark(mark) || uint32(mark) > uint32(j.end) {
		return errMalformed
	}
	return j.Intact()
}
