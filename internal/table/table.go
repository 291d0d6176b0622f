package table

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"math/bits"
	"sync/atomic"

	"github.com/larder/larder/internal/crc32c"
	"github.com/larder/larder/internal/prefetch"
)

// A Table searches the bytes that a [Writer] wrote. It is safe for concurrent
// use, takes no lock, and writes to shared memory only when it verifies a block.
type Table struct {
	data    []byte
	schema  Schema
	count   int
	stride  int // of records, or Variable
	seal    uint64
	content uint32 // the checksum of the checksums

	padding, index, restarts, sums int // where the sections begin; records end at padding

	buckets, bucketSize int
	locatorWidth        int
	locatorShift        int
	locatorMask         uint64
	exactLocators       bool // each locator is the number of one record

	verified []atomic.Uint32 // a bit for each block
}

// Attach returns the table in data, which it borrows. It reads only the header
// and the footer, and allocates one bit for each 4 KiB. Its error matches
// [ErrCorrupt] or [ErrVersion].
func Attach(data []byte) (*Table, error) {
	if err := CheckHeader(data); err != nil {
		return nil, err
	}
	if len(data) < HeaderSize+footerSize {
		return nil, corrupt("table of only %d bytes", len(data))
	}
	tail := bytes.Clone(data[len(data)-footerSize:]) // so that what is checked is what is used
	f, err := parseFooter(tail, uint64(len(data)))
	if err != nil {
		return nil, err
	}
	s := f.sections()
	return &Table{
		data:    data,
		schema:  f.Schema,
		count:   int(f.count),
		stride:  f.stride(),
		seal:    le.Uint64(tail[footerSize-sealSize:]),
		content: f.content,

		padding:  int(s.padding),
		index:    int(s.index),
		restarts: int(s.restarts),
		sums:     int(s.sums),

		buckets:       int(f.buckets),
		bucketSize:    f.bucketSize(),
		locatorWidth:  int(f.locatorWidth),
		locatorShift:  f.locatorShift(),
		locatorMask:   1<<(8*f.locatorWidth) - 1,
		exactLocators: f.buckets > 0 && f.stride() != Variable && f.locatorShift() == 0,

		verified: make([]atomic.Uint32, ceilDiv(s.sums, 32*blockSize)),
	}, nil
}

// Schema returns the schema that the table was written with.
func (t *Table) Schema() Schema { return t.schema }

// Len returns the number of entries.
func (t *Table) Len() int { return t.count }

var (
	errChanged = corrupt("table was truncated or overwritten while in use")
	errRecord  = corrupt("table record lies out of bounds")
)

// Intact reports whether the table still ends as it did at Attach. Truncating a
// mapped file turns the rest of its last page to zeros without any fault, and a
// block that was verified is not verified again. Get and Next check before they
// return; check once more after copying what they returned.
func (t *Table) Intact() error {
	if le.Uint64(t.data[len(t.data)-sealSize:]) != t.seal {
		return errChanged
	}
	return nil
}

// Verify checks every block, including those that were verified before.
func (t *Table) Verify() error {
	for block := range ceilDiv(uint64(t.sums), blockSize) {
		if err := t.verifyBlock(uint(block)); err != nil {
			return err
		}
	}
	return cmp.Or(t.verifySums(), t.Intact())
}

func (t *Table) verifySums() error {
	if crc32c.Checksum(t.data[t.sums:len(t.data)-footerSize]) != t.content {
		return corrupt("table has blocks of another table")
	}
	return nil
}

// known reports whether data[from:to] lies in one block that has been verified.
// It is the part of verifyRange that is small enough to be inlined.
func (t *Table) known(from, to int) bool {
	return uint(from^(to-1)) < blockSize && t.isVerified(uint(from)/blockSize)
}

func (t *Table) isVerified(block uint) bool { return t.verified[block/32].Load()&(1<<(block%32)) != 0 }

// verifyRange verifies the blocks under data[from:to] unless that has been done.
func (t *Table) verifyRange(from, to int) error {
	for block := uint(from) / blockSize; block*blockSize < uint(to); block++ {
		if t.isVerified(block) {
			continue
		}
		if err := t.verifyBlock(block); err != nil {
			return err
		}
	}
	return nil
}

func (t *Table) verifyBlock(block uint) error {
	from := block * blockSize
	if crc32c.Checksum(t.data[from:min(from+blockSize, uint(t.sums))]) != le.Uint32(t.data[uint(t.sums)+block*sumSize:]) {
		return corrupt("table block at offset %d fails its checksum", from)
	}
	t.verified[block/32].Or(1 << (block % 32))
	return nil
}

// A record is where an entry lies in the table's data.
type record struct{ key, value, end int }

// record returns the verified record at offset.
func (t *Table) record(offset int) (r record, err error) {
	keyLen, valueLen := t.schema.KeyWidth, t.schema.ValueWidth
	r.key = offset
	if keyLen == Variable {
		keyLen, r.key = t.length(r.key)
	}
	if valueLen == Variable {
		valueLen, r.key = t.length(r.key)
	}
	if room := t.padding - r.key; keyLen|valueLen|room < 0 || valueLen > room-keyLen {
		return r, errRecord
	}
	r.value = r.key + keyLen
	r.end = r.value + valueLen
	// The lengths were read unverified, but they lie in the range that they give.
	if !t.known(offset, r.end) {
		err = t.verifyRange(offset, r.end)
	}
	return r, err
}

// length returns the varint at offset, or -1, and the offset after it.
func (t *Table) length(offset int) (n, next int) {
	u, size := binary.Uvarint(t.data[offset:t.padding])
	if size <= 0 || u > uint64(t.padding) {
		return -1, offset
	}
	return int(u), offset + size
}

// Get returns the value of key, whose [Hash] is hash. The value is part of the
// table's data. Damage on the way to the answer gives an error matching
// [ErrCorrupt], and never a false ok.
func (t *Table) Get(key []byte, hash uint64) (value []byte, ok bool, err error) {
	r, ok, err := t.find(key, hash)
	if err == nil {
		err = t.Intact()
	}
	if err != nil || !ok {
		return nil, false, err
	}
	return t.data[r.value:r.end:r.end], true, nil
}

// TryGet is the part of Get that finds a key of fixed width in the usual place: where
// the first matching tag of its home bucket points, in blocks that have been verified.
// It returns nil if that fails, and leaves the call of Intact to the caller.
//
// It is brief enough for the processor to run on into the next lookup while it waits
// for this one's memory.
func (t *Table) TryGet(key []byte, hash uint64) (value []byte) {
	spread, tag := split(hash)
	start := t.index + home(spread, uint64(t.buckets))*t.bucketSize
	if !t.exactLocators || !t.known(start, start+t.bucketSize) {
		return nil
	}
	bucket := t.data[start:] // the footer follows, so a locator can be read as 8 bytes
	slots := matches(bucket, tag)
	if slots == 0 {
		return nil
	}
	number := le.Uint64(bucket[bucketSlots+bits.TrailingZeros(slots)*t.locatorWidth:]) & t.locatorMask
	at := HeaderSize + int(number)*t.stride
	if number >= uint64(t.count) || !t.known(at, at+t.stride) {
		return nil
	}
	record := t.data[at : at+t.stride : at+t.stride]
	if string(record[:t.schema.KeyWidth]) != string(key) {
		return nil
	}
	return record[t.schema.KeyWidth:]
}

func (t *Table) find(key []byte, hash uint64) (r record, ok bool, err error) {
	spread, tag := split(hash)
	first := home(spread, uint64(t.buckets))
	for probe := range maxProbes {
		if first^probe >= t.buckets {
			continue
		}
		start := t.index + (first^probe)*t.bucketSize
		if !t.known(start, start+t.bucketSize) {
			if err := t.verifyRange(start, start+t.bucketSize); err != nil {
				return r, false, err
			}
		}
		bucket := t.data[start:] // the footer follows, so a locator can be read as 8 bytes
		for slots := matches(bucket, tag); slots != 0; slots &= slots - 1 {
			locator := le.Uint64(bucket[bucketSlots+bits.TrailingZeros(slots)*t.locatorWidth:]) & t.locatorMask
			r, ok, err = t.follow(key, locator)
			if ok || err != nil {
				return r, ok, err
			}
		}
		if bucket[bucketSlots-1] == 0 {
			return r, false, nil
		}
	}
	return t.findAmong(key, 0, t.count)
}

// follow looks for key where a locator points.
func (t *Table) follow(key []byte, locator uint64) (r record, ok bool, err error) {
	offset := HeaderSize
	switch number := locator << (t.locatorShift & 63); {
	case t.stride == Variable && locator < uint64(t.padding-HeaderSize):
		offset += int(locator)
		// Load the record's later cache lines without waiting for the lengths in its first.
		const likelyValue, enough = 32, 256
		rest := t.data[offset:t.padding]
		prefetch.Slice(rest[:min(len(key)+likelyValue, len(rest), enough)])
	case t.stride == Variable || number >= uint64(t.count):
		return r, false, errRecord
	case t.locatorShift > 0:
		return t.findAmong(key, int(number), int(min(number+1<<t.locatorShift, uint64(t.count))))
	default:
		offset += int(number) * t.stride
	}
	r, err = t.record(offset)
	return r, err == nil && bytes.Equal(t.data[r.key:r.value], key), err
}

// findAmong looks for key without the index, as search does.
func (t *Table) findAmong(key []byte, lo, hi int) (r record, ok bool, err error) {
	number, offset, err := t.search(key, lo, hi)
	if err != nil || number == hi {
		return r, false, err
	}
	r, err = t.record(offset)
	return r, err == nil && bytes.Equal(t.data[r.key:r.value], key), err
}
