package store

import (
	"bytes"
	"encoding/binary"
	"math"

	"github.com/larder/larder/internal/store/word"
)

// An accessLog records when entries were last used, in a file that all processes
// map, so that a read takes no lock and no system call:
//
//	clock(8) last start(8) previous start(8) unused(40) { use(4) }
//
// The clock counts the bytes that have been appended. The starts are its last two
// distinct values at which a process opened the file.
//
// The uses are a hash table in which a key has two buckets to choose from, and
// replaces the least valuable use in them. Each has a tag of its key. Otherwise an
// entry that shared a slot with a popular one would never leave, and in time such
// entries would fill the Cache.
//
// The uses are hints, so they are read and written without synchronization. The
// callers catch faults.
type accessLog struct {
	file      *layer
	uses      []byte
	tickBytes uint64
	since     uint64 // the clock when the process before this one began
	evicted   bool   // this process has taken a snapshot; guarded by stack.mu
}

const (
	usesOffset = 64
	useSize    = 4
	bucketSize = 8 * useSize

	ticksPerLimit = 16
	ticks         = 255 // after which they wrap round
	// maxProtected is the greatest age at which a read counts for more than a write.
	maxProtected = 4 * ticksPerLimit
	// unused is the age of an empty slot. Older uses are forgotten before their
	// ticks can wrap round.
	unused = 128
)

// A use is 0 for an empty slot, or else
//
//	tag<<10 | carriedFlag | readFlag | tick, from 1 to 255
type use uint32

const (
	readFlag    use = 1 << 8 // the key has been read
	carriedFlag use = 1 << 9 // the tick was moved on by an eviction, and not by a use
	tagMask     use = 1<<32 - 1<<10
)

// age returns how many ticks before now u was, up to unused.
func (u use) age(now byte) int {
	if byte(u) == 0 {
		return unused
	}
	age := (int(now) - int(byte(u)) + ticks) % ticks
	if age > ticks-ticksPerLimit {
		return 0 // it was recorded after now was read
	}
	return min(age, unused)
}

// staleness orders uses by how little is lost in forgetting them.
func (u use) staleness(now byte) int {
	age := u.age(now)
	if u&readFlag != 0 && age <= maxProtected {
		return age - maxProtected - 1
	}
	return age
}

// openAccessLog returns nil if the file cannot be mapped.
func openAccessLog(f *folder, limit uint64) *accessLog {
	const maxSize = 64 << 20
	size := usesOffset + int(min(limit/8, maxSize))/bucketSize*bucketSize
	if info, err := f.fs.Stat(f.path(accessName)); err == nil && info.Size() > 2*int64(size) {
		_ = f.fs.Remove(f.path(accessName)) // it was made for a larger limit
	}
	file, err := f.mapShared(accessName, size, true)
	if err != nil {
		return nil
	}
	a := &accessLog{file: file, uses: file.data[usesOffset:size], tickBytes: limit / ticksPerLimit}
	_ = file.guard(func() error {
		last, previous := word.At(file.data, word.Size), word.At(file.data, 2*word.Size)
		now, before := a.clock().Load(), last.Load()
		if now != before && last.CompareAndSwap(before, now) {
			previous.CompareAndSwap(previous.Load(), before)
		}
		a.since = previous.Load()
		return nil
	})
	return a
}

func (a *accessLog) clock() word.Word { return word.At(a.file.data, 0) }

func (a *accessLog) tickAt(clock uint64) byte { return byte(clock/a.tickBytes%ticks) + 1 }

func (a *accessLog) at(offset int) use { return use(binary.LittleEndian.Uint32(a.uses[offset:])) }

func (a *accessLog) set(offset int, u use) { binary.LittleEndian.PutUint32(a.uses[offset:], uint32(u)) }

// buckets returns the offsets of a key's buckets.
func (a *accessLog) buckets(runHash uint64) [2]int {
	const mix = 0x9e3779b97f4a7c15
	n := uint64(len(a.uses) / bucketSize)
	return [2]int{int(runHash>>32*n>>32) * bucketSize, int(runHash*mix>>32*n>>32) * bucketSize}
}

// find returns the last use of a key and its offset, or 0.
func (a *accessLog) find(runHash uint64) (last use, offset int) {
	for _, bucket := range a.buckets(runHash) {
		for offset := bucket; offset < bucket+bucketSize; offset += useSize {
			if u := a.at(offset); u != 0 && (u^use(runHash))&tagMask == 0 {
				return u, offset
			}
		}
	}
	return 0, 0
}

// recordRead counts a miss too if the key has been used before, since it was then
// evicted too early.
func (a *accessLog) recordRead(runHash uint64, hit bool) {
	if !hit {
		if last, _ := a.find(runHash); last == 0 {
			return
		}
	}
	a.record(runHash, readFlag, a.clock().Load())
}

// recordWrite notes a write that appended size bytes.
func (a *accessLog) recordWrite(runHash uint64, size int) {
	a.record(runHash, 0, a.clock().Add(uint64(size)))
}

func (a *accessLog) record(runHash uint64, flag use, clock uint64) {
	now := a.tickAt(clock)
	last, offset := a.find(runHash)
	next := use(runHash)&tagMask | last&readFlag | flag | use(now)
	if last == next {
		return // which keeps popular keys from dirtying their pages
	}
	if last == 0 {
		offset = a.victim(runHash, now)
		if a.at(offset).staleness(now) < next.staleness(now) {
			return
		}
	}
	a.set(offset, next)
}

// victim returns the offset of the stalest use in the one of a key's buckets that
// has fewer protected reads, which spreads those evenly.
func (a *accessLog) victim(runHash uint64, now byte) int {
	best, bestScore := 0, math.MinInt
	for _, bucket := range a.buckets(runHash) {
		stalest, most, reads := bucket, math.MinInt, 0
		for offset := bucket; offset < bucket+bucketSize; offset += useSize {
			staleness := a.at(offset).staleness(now)
			if staleness < 0 {
				reads++
			}
			if staleness > most {
				stalest, most = offset, staleness
			}
		}
		if score := most - reads*2*unused; score > bestScore {
			best, bestScore = stalest, score
		}
	}
	return best
}

// protectedAge returns the age up to which reads are those of this process or the
// one before it.
func (a *accessLog) protectedAge(clock uint64) int {
	return int(min(clock/a.tickBytes-a.since/a.tickBytes, maxProtected))
}

// snapshot returns a copy on the heap for an eviction, and forgets the uses that
// are too old.
//
// It carries protected reads forward, so that they last however much this process
// writes. Those that an earlier process carried, and that nobody has read since,
// lose their protection.
func (a *accessLog) snapshot() (frozen *accessLog, clock uint64, err error) {
	const carriedAge = maxProtected / 2
	err = a.file.guard(func() error {
		clock = a.clock().Load()
		frozen = &accessLog{uses: bytes.Clone(a.uses), tickBytes: a.tickBytes, since: a.since}
		now, protected := a.tickAt(clock), a.protectedAge(clock)
		for offset := 0; offset < len(a.uses); offset += useSize {
			switch u := frozen.at(offset); {
			case u == 0:
			case u.age(now) == unused:
				a.set(offset, 0)
			case u&carriedFlag != 0 && !a.evicted:
				a.set(offset, u&^(readFlag|carriedFlag))
			case u&readFlag != 0 && u.age(now) > carriedAge && u.age(now) <= protected:
				a.set(offset, u&^0xff|carriedFlag|use(a.tickAt(clock-carriedAge*a.tickBytes)))
			}
		}
		return nil
	})
	a.evicted = true
	return frozen, clock, err
}
