package table

import "math/bits"

// The index is an array of buckets:
//
//	16 tags of one byte | 16 locators of 0 to 7 bytes
//
// A key's hash picks its home bucket and its tag. Slots fill from the first, and
// tag 0 is an empty slot. If the home is full, the key goes to the first bucket
// with room among home^1, home^2, ... home^15; if they are all full it is left
// out, and is found by binary search. Probing by XOR keeps each aligned group of
// 16 buckets to itself, which lets the writer build the index piece by piece.
//
// The locator of a variable record is its offset among the records. That of a
// fixed one is its number, less the low bits that do not fit: very small records
// get short locators, each standing for a run of records to be searched.
const (
	bucketSlots     = 16
	maxProbes       = 16
	maxLocatorWidth = 7

	// At 4/5 full, 19 keys in 20 are in their home bucket.
	loadNum, loadDen = 4, 5
	// The index of fixed records takes at most a third of what they do.
	indexShare = 3
)

// sizeIndex chooses the number of buckets and the width of locators.
func (f *footer) sizeIndex() {
	f.buckets = ceilDiv(f.count*loadDen, bucketSlots*loadNum)
	if f.stride() == Variable {
		f.locatorWidth = bytesFor(f.recordBytes)
		return
	}
	room := f.recordBytes / indexShare / max(f.buckets*bucketSlots, 1) // for each slot
	if room == 0 {
		f.buckets = 0
		return
	}
	f.locatorWidth = uint32(min(uint64(bytesFor(f.count-1)), room-1))
}

func bytesFor(n uint64) uint32 { return uint32(bits.Len64(n)+7) / 8 }

func (f *footer) bucketSize() int { return bucketSlots * (1 + int(f.locatorWidth)) }

// locatorShift returns how many low bits of a record's number its locator lacks.
func (f *footer) locatorShift() int {
	if f.stride() == Variable || f.count == 0 {
		return 0
	}
	return max(0, bits.Len64(f.count-1)-8*int(f.locatorWidth))
}

// split returns the parts of a hash that choose the home bucket and the tag.
func split(hash uint64) (spread uint32, tag byte) { return uint32(hash >> 32), max(byte(hash), 1) }

func home(spread uint32, buckets uint64) int { return int(uint64(spread) * buckets >> 32) }

// matches returns a set with bit i for each slot i of bucket that has the tag.
func matches(bucket []byte, tag byte) uint {
	const ones = 0x0101010101010101
	tags := uint64(tag) * ones
	return zeroBytes(le.Uint64(bucket)^tags) | zeroBytes(le.Uint64(bucket[8:])^tags)<<8
}

// zeroBytes returns a set with bit i for each byte i of w that is zero.
func zeroBytes(w uint64) uint {
	const low7, gather = 0x7f7f7f7f7f7f7f7f, 0x0002040810204081
	return uint(^((w&low7 + low7) | w | low7) * gather >> 56)
}
