package journal

import (
	"bytes"
	"hash/crc32"
	"math/bits"
	"slices"

	"github.com/larder/larder/internal/store/memtable"
	"github.com/larder/larder/internal/store/word"
	"github.com/larder/larder/internal/table"
)

// A Loss says what [Salvage] found.
type Loss struct {
	// Altered is set if one byte was wrong. If that was in a record, the keys of
	// the record count as deleted.
	Altered bool
	// Torn is set if a power loss has taken the records from some point on.
	Torn bool
}

const (
	// sectorSize is the least that a disk writes whole or not at all.
	sectorSize = 512
	// maxLocated is the longest batch in which a wrong byte is looked for. Other
	// damage passes for one wrong byte with odds of the length over 2^24.
	maxLocated = 64 << 10
)

// Salvage replays a private copy of a journal that Attach refuses, or that lacks
// the seal which it should have. It fails if the damage hides which keys were
// written, since older values of those could then show.
//
// Sectors that never reached the disk look like sectors that damage has zeroed.
// They are put down to a power loss unless the journal has the given stamp, which
// must therefore change whenever the machine restarts.
func Salvage(data []byte, id uint64, schema *table.Schema, stamp uint64, wantSealed bool) (*Journal, Loss, error) {
	j, err := newJournal(data, id, schema)
	if err != nil {
		return nil, Loss{}, err
	}
	loss := Loss{Altered: j.correctFixedWords()}
	if err := j.Intact(); err != nil {
		return nil, loss, err
	}
	err = j.Replay()
	if err != nil && !loss.Altered && j.correctRecord() {
		loss.Altered = true
		err = j.Replay()
	}
	if err == nil && wantSealed && !j.sealed {
		err = errMalformed
	}
	if err != nil && j.stamp() != stamp && j.tornAtEnd() {
		loss.Torn, err = true, nil
	}
	j.sealed = true // nothing can be appended to a copy
	return j, loss, err
}

// Revalidate undoes [Invalidate] in a copy of the file.
func Revalidate(data []byte) { data[0] = header[0] }

// oneByte reports whether exactly one byte of diff is not zero.
func oneByte(diff uint64) bool { return diff != 0 && diff>>(bits.TrailingZeros64(diff)&^7) <= 0xff }

// correctFixedWords corrects one wrong byte in the header, the id or the mark.
func (j *Journal) correctFixedWords() bool {
	last, mark := j.data[len(j.data)-word.Size:], le.Uint64(j.data[markOffset:])
	low, high := uint32(mark), ^uint32(mark>>32)
	switch {
	case j.data[0] != 0 && oneByte(le.Uint64(j.data)^le.Uint64([]byte(header))):
		copy(j.data, header)
	case oneByte(le.Uint64(last) ^ j.id):
		le.PutUint64(last, j.id)
	case oneByte(uint64(low ^ high)):
		le.PutUint64(j.data[markOffset:], markAt(int(min(low, high)&(1<<31-1))))
	default:
		return false
	}
	return true
}

// correctRecord looks for one wrong byte in the record at j.end. If the record
// was committed, it deletes its keys and steps over it: the checksum has been
// spent on finding the byte, and no longer vouches for the values.
func (j *Journal) correctRecord() bool {
	found := le.Uint64(j.data[j.end:])
	if j.sealed || found == 0 || !j.correctFrame(found) && !j.correctBatch(found) {
		return false
	}
	state, length := splitFrame(le.Uint64(j.data[j.end:]))
	if state != committed {
		return true
	}
	batch := j.batchAtEnd(length)
	if !memtable.Valid(batch, j.schema) {
		return false
	}
	for len(batch) > 0 {
		o, size := memtable.Parse(batch)
		j.mem.Apply(memtable.Op{Key: o.Key, Tombstone: true}.Append(nil))
		batch = batch[size:]
	}
	j.end += recordSize(length)
	return true
}

func (j *Journal) batchAtEnd(length int) []byte { return j.data[j.end+word.Size:][:length] }

// correctFrame tries each frame that differs from found in one byte. The check of
// a frame that is not committed cannot tell which of its halves is wrong, so of
// those it accepts only the ones whose length is known.
func (j *Journal) correctFrame(found uint64) bool {
	known := []uint64{0, j.frame(sealed, 0, nil)}
	if j.end == firstRecord {
		known = append(known, j.frame(abandoned, word.Size, nil))
	}
	for shift := 0; shift < 64; shift += 8 {
		for diff := uint64(1); diff <= 0xff; diff++ {
			frame := found ^ diff<<shift
			state, length := splitFrame(frame)
			if slices.Contains(known, frame) ||
				state == committed && j.fits(length) && frame == j.frame(state, length, j.batchAtEnd(length)) {
				le.PutUint64(j.data[j.end:], frame)
				return true
			}
		}
	}
	return false
}

// correctBatch runs the checksum backward. A CRC is linear, so the difference
// between the right checksum and the wrong one shrinks to a single byte, the
// error, exactly where that byte went in.
func (j *Journal) correctBatch(frame uint64) bool {
	state, length := splitFrame(frame)
	if state != committed || length > maxLocated || !j.fits(length) {
		return false
	}
	crc := crc32.MakeTable(crc32.Castagnoli)
	var byTopByte [256]uint32 // the entries of a CRC's table all differ there
	for i, entry := range crc {
		byTopByte[entry>>24] = uint32(i)
	}
	batch := j.batchAtEnd(length)
	diff := uint32((frame ^ j.frame(state, length, batch)) >> 32)
	for i := length - 1; i >= 0 && diff != 0; i-- {
		index := byTopByte[diff>>24]
		diff = (diff^crc[index])<<8 | index
		if diff <= 0xff {
			batch[i] ^= byte(diff)
			return true
		}
	}
	return false
}

// stamp returns what Format was given, or 0 for a journal that has no stamp.
func (j *Journal) stamp() uint64 {
	state, length := splitFrame(le.Uint64(j.data[firstRecord:]))
	if state != abandoned || length != word.Size {
		return 0
	}
	return le.Uint64(j.data[firstRecord+word.Size:])
}

// tornAtEnd reports whether the record at j.end can be explained by sectors that
// are as they were before it was committed, that is, blank from the record on.
func (j *Journal) tornAtEnd() bool {
	if j.sealed || !validMark(le.Uint64(j.data[markOffset:])) {
		return false
	}
	blankFrom := func(at int) bool {
		return isBlank(j.data[at:min(nextSector(at), len(j.data)-word.Size)])
	}
	frame := le.Uint64(j.data[j.end:])
	state, length := splitFrame(frame)
	switch {
	case frame == 0:
		return blankFrom(j.end)
	case state == reserved:
		return frame == j.frame(reserved, length, nil)
	case state != committed || !j.fits(length):
		return false
	}
	for at := nextSector(j.end); at < j.end+word.Size+length; at += sectorSize {
		if blankFrom(at) {
			return true
		}
	}
	return false
}

func nextSector(at int) int { return (at/sectorSize + 1) * sectorSize }

func isBlank(data []byte) bool { return bytes.Count(data, []byte{0}) == len(data) }
