package segment

import (
	"encoding/binary"
	"math"

	"github.com/larder/larder/lrudisk/internal/index"
)

// A segment fills from both ends. Records grow from the front, and the values that
// are too long to lie in their records grow from the back:
//
//	RECORD RECORD RECORD ... the gap, all zeros ... VALUES VALUES
//
//	record    KEY VERSION COMMITTED(8) [EXPIRES(8)] SIZE... SUM(4)... PLACE CRC(4)
//
// So Open reads at most a few hundred bytes for an entry. PLACE is the packed values
// themselves, whose SUMs are then left to the CRC, or else their offset (4). The CRC
// starts from the record's address, so a value that holds a copy of a record is never
// taken for one. docs/formats/lrudisk-pack.md has the rest.
const (
	maxInline = 256      // bytes of packed values that a record holds
	maxRecord = 16 << 10 // more than any record's length
	hasExpiry = 1 << 63  // in COMMITTED
	crcSize   = 4
)

// A Record is a commit as a segment states it.
type Record struct {
	Key []byte
	index.Contents
}

// A gap is the unused middle of a segment.
type gap struct{ front, back int64 }

func (g gap) size() int64 { return g.back - g.front }

// Size returns the bytes that a commit takes in a segment.
func Size(key string, c *index.Contents) int64 {
	var buffer [128]byte
	return sizeWith(appendDescription(buffer[:0], key, c), c)
}

func sizeWith(description []byte, c *index.Contents) int64 {
	size := int64(len(description)) + c.PackedSize() + crcSize
	if !isInline(c) {
		size += 4
	}
	return size
}

func isInline(c *index.Contents) bool { return c.PackedSize() <= maxInline }

// appendDescription appends a record up to its PLACE.
func appendDescription(b []byte, key string, c *index.Contents) []byte {
	b = binary.AppendUvarint(appendKey(b, key), c.Version)
	if c.Expires == 0 {
		b = binary.LittleEndian.AppendUint64(b, uint64(c.Committed))
	} else {
		b = binary.LittleEndian.AppendUint64(b, uint64(c.Committed)|hasExpiry)
		b = binary.LittleEndian.AppendUint64(b, uint64(c.Expires))
	}
	for _, v := range c.Values {
		size := uint64(v.Size()) << 1
		if v.Packed() {
			size++
		}
		b = binary.AppendUvarint(b, size)
	}
	inline := isInline(c)
	for _, v := range c.Values {
		if !inline || !v.Packed() {
			b = binary.LittleEndian.AppendUint32(b, v.Sum())
		}
	}
	return b
}

// place takes room for a commit from the gap of a segment, and sets c.Extent. It
// completes the description and returns it as the record, which goes at the gap's old
// front. Unless c is inline, the caller writes the packed values too.
func (g *gap) place(number uint32, description []byte, c *index.Contents, packed [][]byte) []byte {
	record := description
	if isInline(c) {
		c.Extent = index.Extent{Segment: number, Offset: uint32(g.front) + uint32(len(record))}
		for _, v := range packed {
			record = append(record, v...)
		}
	} else {
		g.back -= c.PackedSize()
		c.Extent = index.Extent{Segment: number, Offset: uint32(g.back)}
		record = binary.LittleEndian.AppendUint32(record, c.Extent.Offset)
	}
	record = binary.LittleEndian.AppendUint32(record, recordSum(number, g.front, record))
	g.front += int64(len(record))
	return record
}

func recordSum(number uint32, at int64, record []byte) uint32 {
	const odd = 0x9e3779b1 // spreads the segments' numbers over all bits
	return index.ExtendSum(number*odd+uint32(at), record)
}

// parse reads the record at the start of b, which is at this offset of its segment.
// It returns the record's length, or 0 if there is none. It reuses r's memory.
func (r *Record) parse(b []byte, number uint32, at int64) int {
	f := fields{rest: b}
	r.Key = f.key(r.Key[:0])
	r.Version = f.uvarint(1, index.MaxVersion)
	committed := f.uint64()
	r.Committed, r.Expires = int64(committed&^hasExpiry), 0
	if committed&hasExpiry != 0 {
		r.Expires = int64(f.uint64())
		f.require(r.Expires > 0)
	}
	for i := 0; i < len(r.Values) && !f.bad; i++ {
		r.Values[i] = f.size()
	}
	if f.bad {
		return 0
	}
	inline := isInline(&r.Contents)
	for i, v := range r.Values {
		if !inline || !v.Packed() {
			r.Values[i] = v.WithSum(f.uint32())
		}
	}
	r.Extent = index.Extent{Segment: number, Offset: uint32(at) + uint32(len(b)-len(f.rest))}
	if inline {
		for i, v := range r.Values {
			if v.Packed() {
				r.Values[i] = v.WithSum(index.ExtendSum(0, f.bytes(int(v.Size()))))
			}
		}
	} else {
		r.Extent.Offset = f.uint32()
	}
	n := len(b) - len(f.rest)
	crc := f.uint32()
	if f.bad || crc != recordSum(number, at, b[:n]) || !inline && int64(r.Extent.Offset) < at+int64(n+crcSize) {
		return 0
	}
	return n + crcSize
}

// fields reads the fields of a record. After a bad one, results mean nothing.
type fields struct {
	rest []byte
	bad  bool
}

func (f *fields) require(ok bool) { f.bad = f.bad || !ok }

var noBytes [maxInline]byte

func (f *fields) bytes(n int) []byte {
	if n > len(f.rest) {
		f.bad = true
		return noBytes[:n]
	}
	b := f.rest[:n]
	f.rest = f.rest[n:]
	return b
}

func (f *fields) uint32() uint32 { return binary.LittleEndian.Uint32(f.bytes(4)) }
func (f *fields) uint64() uint64 { return binary.LittleEndian.Uint64(f.bytes(8)) }

func (f *fields) uvarint(least, most uint64) uint64 {
	v, n := binary.Uvarint(f.rest)
	f.require(n > 0 && least <= v && v <= most)
	f.rest = f.rest[max(n, 0):]
	return v
}

// size returns a value that still lacks its checksum.
func (f *fields) size() index.Value {
	n := f.uvarint(0, math.MaxUint32)
	size := int32(n >> 1)
	if n&1 == 0 {
		return index.Summed(size, 0)
	}
	f.require(size <= index.MaxPackedSize)
	return index.Packed(size, 0)
}
