package journal

import (
	"hash/crc32"

	"github.com/larder/larder/internal/store/memtable"
	"github.com/larder/larder/internal/store/word"
	"github.com/larder/larder/internal/table"
)

// A Loss says what [Salvage] could not save.
type Loss struct {
	// Keys is set if the keys of some damaged records count as deleted.
	Keys bool
	// Torn is set if a power loss has taken the records from some point on.
	Torn bool
}

// Salvage replays a private copy of a journal that Attach refuses, or that lacks
// the seal which it should have. It fails if the damage hides which keys were
// written, since older values of those could then show.
//
// It draws each conclusion from a check of 32 bits or more that has not been spent
// on anything else, so it errs no more often than a checksum does:
//
//   - A power loss is shown by a blank word where there should be none.
//   - The length of a damaged record is vouched for by its frame.
//   - Its keys are vouched for by their own hash.
//
// The header and the last word play no part, since each frame depends on the ID.
func Salvage(data []byte, id uint64, schema *table.Schema, wantSealed bool) (j *Journal, loss Loss, err error) {
	for _, v1 := range []bool{false, true} { // no frame of one version is valid in the other
		j, err = newJournal(data, layout{id, v1}, schema)
		if err == nil {
			loss, err = j.salvage(wantSealed)
		}
		if err == nil {
			j.sealed = true // nothing can be appended to a copy
			le.PutUint64(data, j.header())
			le.PutUint64(data[len(data)-word.Size:], id)
			return j, loss, nil
		}
	}
	return nil, Loss{}, err
}

func (j *Journal) salvage(wantSealed bool) (loss Loss, err error) {
	mark, markSound := j.mark()
	for {
		err = j.replayRecords()
		// Every Append that has returned lies beneath the mark.
		complete := markSound && mark <= j.end && (j.sealed || !wantSealed)
		switch {
		case complete && (err == nil || j.v1):
			return loss, nil
		case j.v1 || j.sealed && markSound:
			return loss, errMalformed
		case err == nil:
			loss.Torn = !j.sealed && (wantSealed || markSound)
			return loss, nil
		case j.correctFrame():
		case j.tornAtEnd():
			loss.Torn = true
			return loss, nil
		case j.dropRecord():
			loss.Keys = true
		case complete:
			return loss, nil
		default:
			return loss, err
		}
	}
}

// correctFrame replaces an invalid frame at j.end by one that differs in a byte. The
// search uses up a part of the frame's check, so it accepts only a frame that is
// known in advance, or that the record's keys bear out.
func (j *Journal) correctFrame() bool {
	found := le.Uint64(j.data[j.end:])
	if j.validFrame(found) {
		return false
	}
	for shift := 0; shift < 64; shift += 8 {
		for diff := uint64(1); diff <= 0xff; diff++ {
			frame := found ^ diff<<shift
			state, length := splitFrame(frame)
			if frame == j.blank(j.end) || frame == j.frame(j.end, sealed, 0) ||
				state == committed && j.validFrame(frame) && j.keysSound(length) {
				le.PutUint64(j.data[j.end:], frame)
				return true
			}
		}
	}
	return false
}

// committedAtEnd returns the length of the batch at j.end, if the frame is sound.
func (j *Journal) committedAtEnd() (length int, ok bool) {
	frame := le.Uint64(j.data[j.end:])
	state, length := splitFrame(frame)
	return length, state == committed && j.validFrame(frame)
}

// tornAtEnd reports whether a part of the record at j.end never reached the disk.
func (j *Journal) tornAtEnd() bool {
	frame := le.Uint64(j.data[j.end:])
	if state, _ := splitFrame(frame); state == reserved {
		return j.validFrame(frame)
	}
	length, ok := j.committedAtEnd()
	for at := j.end + word.Size; ok && at < j.end+j.recordSize(length); at += word.Size {
		if le.Uint64(j.data[at:]) == j.blank(at) {
			return true
		}
	}
	return false
}

// keysSound reports whether the batch at j.end has the keys that it was written with.
func (j *Journal) keysSound(length int) bool {
	_, keys := j.sumsAtEnd()
	return keys == keySum(j.batchAtEnd(length)) && memtable.Valid(j.batchAtEnd(length), j.schema)
}

// dropRecord deletes the keys of the damaged record at j.end and steps over it, if
// they are known: if the damage is all in the values, or is one byte.
func (j *Journal) dropRecord() bool {
	length, ok := j.committedAtEnd()
	if !ok {
		return false
	}
	batch := j.batchAtEnd(length)
	checksum, _ := j.sumsAtEnd()
	onlyKeySumWrong := checksum == j.checksum(j.end, keySum(batch), batch) && memtable.Valid(batch, j.schema)
	if !onlyKeySumWrong && !j.keysSound(length) && !j.correctBatch(length) {
		return false
	}
	for o := range memtable.Ops(batch) {
		j.mem.Apply(memtable.Op{Key: o.Key, Tombstone: true}.Append(nil))
	}
	j.end += j.recordSize(length)
	return true
}

// correctBatch looks for the one wrong byte that has made the keys unsound, by running
// the checksum backward. A CRC is linear, so the difference between the right checksum
// and the wrong one shrinks to a single byte, the error, where that byte went in. It
// may do so elsewhere too, by chance, so the hash of the keys has the last word.
func (j *Journal) correctBatch(length int) bool {
	steps := crc32.MakeTable(crc32.Castagnoli)
	var byTopByte [256]uint32 // the entries of a CRC's table all differ there
	for i, entry := range steps {
		byTopByte[entry>>24] = uint32(i)
	}
	batch := j.batchAtEnd(length)
	checksum, keys := j.sumsAtEnd()
	diff := checksum ^ j.checksum(j.end, keys, batch)
	for i := length - 1; i >= 0 && diff != 0; i-- {
		index := byTopByte[diff>>24]
		diff = (diff^steps[index])<<8 | index
		if diff > 0xff {
			continue
		}
		batch[i] ^= byte(diff)
		if j.keysSound(length) {
			return true
		}
		batch[i] ^= byte(diff)
	}
	return false
}
