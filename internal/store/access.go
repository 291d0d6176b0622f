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
//	tag<<11 | carriedFlag | kind | tick, from 1 to 255
type use uint32

const (
	kindMask    use = 3 << 8
	carriedFlag use = 1 << 10 // the tick was moved on by an eviction, and not by a use
	tagMask     use = 1<<32 - 1<<11
)

// The kinds of use.
const (
	useWritten use = iota << 8 // the key has only been written
	useMissed                  // it has been sought, and not written yet
	useSought                  // it has been sought and then written
	useRead                    // it has been read, or sought again after it was written
)

func (u use) kind() use { return u & kindMask }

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
	switch {
	case age > maxProtected:
	case u.kind() == useRead:
		return age - 2*(maxProtected+1)
	case u.kind() == useSought:
		return age - (maxProtected + 1)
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
func (a *accessLog) buckets(hash uint64) [2]int {
	const mix = 0x9e3779b97f4a7c15
	n := uint64(len(a.uses) / bucketSize)
	return [2]int{int(hash>>32*n>>32) * bucketSize, int(hash*mix>>32*n>>32) * bucketSize}
}

// find returns the last use of a key and its offset, or 0.
func (a *accessLog) find(hash uint64) (last use, offset int) {
	for _, bucket := range a.buckets(hash) {
		for offset := bucket; offset < bucket+bucketSize; offset += useSize {
			if u := a.at(offset); u != 0 && (u^use(hash))&tagMask == 0 {
				return u, offset
			}
		}
	}
	return 0, 0
}

// recordRead counts a miss as a read if the key has been written before, since it was
// then evicted too early.
func (a *accessLog) recordRead(hash uint64, hit bool) {
	last, offset := a.find(hash)
	kind := useRead
	if !hit && (last == 0 || last.kind() == useMissed) {
		kind = useMissed
	}
	a.record(hash, last, offset, kind, a.clock().Load())
}

// recordWrite notes a write that appended size bytes. A load is known to follow a miss.
func (a *accessLog) recordWrite(hash uint64, size int, loaded bool) {
	last, offset := a.find(hash)
	kind := last.kind()
	if kind == useMissed || kind == useWritten && loaded {
		kind = useSought
	}
	a.record(hash, last, offset, kind, a.clock().Add(uint64(size)))
}

// record replaces last, the use of a key that find has returned with its offset.
func (a *accessLog) record(hash uint64, last use, offset int, kind use, clock uint64) {
	now := a.tickAt(clock)
	next := use(hash)&tagMask | kind | use(now)
	if last == next {
		return // which keeps popular keys from dirtying their pages
	}
	if last == 0 {
		offset = a.victim(hash, now)
		worth := next
		if kind == useMissed { // which as a rule is about to be followed by its write
			worth = next&^kindMask | useSought
		}
		if a.at(offset).staleness(now) < worth.staleness(now) {
			return
		}
	}
	a.set(offset, next)
}

// victim returns the offset of the stalest use in the one of a key's buckets that
// has fewer protected uses, which spreads those evenly.
func (a *accessLog) victim(hash uint64, now byte) int {
	best, bestScore := 0, math.MinInt
	for _, bucket := range a.buckets(hash) {
		stalest, most, weight := bucket, math.MinInt, 0
		for offset := bucket; offset < bucket+bucketSize; offset += useSize {
			staleness := a.at(offset).staleness(now)
			if staleness < -(maxProtected + 1) {
				weight += 9 // a read
			} else if staleness < 0 {
				weight += 8
			}
			if staleness > most {
				stalest, most = offset, staleness
			}
		}
		if score := most - weight*4*unused; score > bestScore {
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
				a.set(offset, u&^(kindMask|carriedFlag))
			case u.kind() >= useSought && u.age(now) > carriedAge && u.age(now) <= protected:
				a.set(offset, u&^0xff|carriedFlag|use(a.tickAt(clock-carriedAge*a.tickBytes)))
			}
		}
		return nil
	})
	a.evicted = true
	return frozen, clock, err
}
