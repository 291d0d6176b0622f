package journal

import (
	"encoding/binary"

	"github.com/larder/larder/internal/crc32c"
	"github.com/larder/larder/internal/store/memtable"
	"github.com/larder/larder/internal/store/word"
	"github.com/larder/larder/internal/table"
)

const (
	header   = "MTAJ\x00\x00\x00\x02"
	headerV1 = "MTAJ\x00\x00\x00\x01"
)

// The states of a frame.
const (
	reserved uint32 = iota + 1
	committed
	abandoned
	sealed

	stateBits = 3
	stateMask = 1<<stateBits - 1 // which no frame has as its state
)

const (
	markOffset  = len(header)
	firstRecord = markOffset + word.Size
	trailerSize = 2 * word.Size // room for the seal, and the id
	pageSize    = 4 << 10
)

var le = binary.LittleEndian

// A layout computes the words of one journal. Most depend on the offset at which
// they stand, so that they mean nothing elsewhere.
type layout struct {
	id uint64
	v1 bool
}

func (l layout) header() uint64 {
	if l.v1 {
		return le.Uint64([]byte(headerV1))
	}
	return le.Uint64([]byte(header))
}

func (l layout) blank(at int) uint64 {
	if l.v1 {
		return 0
	}
	return (l.id+uint64(at))*0x9e3779b97f4a7c15 | 1<<63 | stateMask
}

func (l layout) recordSize(batchLen int) int {
	padded := (batchLen + word.Size - 1) &^ (word.Size - 1)
	if l.v1 {
		return word.Size + padded
	}
	return 2*word.Size + padded
}

func (l layout) seed(at int, n uint32) uint32 { return n ^ uint32(at) ^ uint32(l.id) }

func (l layout) frame(at int, state uint32, length int) uint64 {
	low := uint32(length)<<stateBits | state
	check := l.seed(at, low)
	if !l.v1 {
		check = scramble(check)
	}
	return uint64(low) | uint64(check)<<32
}

// scramble gives each number another, in such a way that damage which alters a check
// and what it checks alike does not leave them in agreement.
func scramble(n uint32) uint32 {
	const odd = 0x9e3779b1
	n *= odd
	n ^= n >> 16
	n *= odd
	return n ^ n>>16
}

func splitFrame(frame uint64) (state uint32, length int) {
	return uint32(frame) & stateMask, int(uint32(frame) >> stateBits)
}

func (l layout) checksum(at int, keySum uint32, batch []byte) uint32 {
	return crc32c.Update(scramble(l.seed(at, keySum)), batch)
}

// keySum hashes all of a batch but its values. It is no CRC, so that damage which
// fools the checksum has no better odds of fooling this.
func keySum(batch []byte) uint32 {
	sum := uint64(len(batch))
	for {
		o, size := memtable.Parse(batch)
		if size == 0 {
			return uint32(sum >> 32)
		}
		sum = (sum ^ table.Hash(batch[:size-len(o.Value)])) * 0x9e3779b97f4a7c15
		batch = batch[size:]
	}
}

// putBody writes all but the frame of a record at that offset into record, which is
// exactly as long. The padding is zeroed, so that no word of it looks blank.
func (l layout) putBody(record []byte, at int, batch []byte) {
	keys := keySum(batch)
	le.PutUint64(record[len(record)-word.Size:], 0)
	le.PutUint64(record[word.Size:], uint64(l.checksum(at, keys, batch))|uint64(keys)<<32)
	copy(record[2*word.Size:], batch)
}

func markAt(offset int) uint64 { return uint64(offset) | uint64(^uint32(offset))<<32 }
