package index

import "slices"

// An Extent is where an entry's packed values lie, end to end and in order. Every
// entry of a packed cache has a segment, which also holds its record.
type Extent struct{ Segment, Offset uint32 }

// A Hint is as much of an extent as fits in the hash table: enough, most of the time, to
// prefetch its bytes.
type Hint uint32

// A hint has the lowest bits of the segment's number, and the offset in cache lines.
const (
	HintSegments = 1 << 13
	hintLines    = 1 << 32 / HintSegments
	cacheLine    = 64
)

func (e Extent) hint() Hint { return Hint(e.Segment*hintLines + e.Offset/cacheLine%hintLines) }

// Segment returns the segment's number modulo [HintSegments].
func (h Hint) Segment() uint32 { return uint32(h / hintLines) }

// Offset returns the start of the extent's first cache line.
func (h Hint) Offset() int { return int(h%hintLines) * cacheLine }

// Contents are what a commit gives an entry.
type Contents struct {
	Values []Value
	Extent Extent
	// Version tells the commit from all others. A text journal does not keep it, so
	// there it is 0 for an entry that was loaded.
	Version uint64
	// These are in nanoseconds since 1970.
	Committed int64 // 0 if it is not known
	Expires   int64 // 0 unless the commit has set it
}

// Clone returns c with its values copied into buffer, or else into a new slice.
func (c Contents) Clone(buffer []Value) Contents {
	c.Values = append(buffer[:0], c.Values...)
	return c
}

// Offset returns where in its segment packed value i starts.
func (c *Contents) Offset(i int) int64 { return int64(c.Extent.Offset) + PackedSize(c.Values[:i]) }

// PackedSize returns the length of the extent.
func (c *Contents) PackedSize() int64 { return PackedSize(c.Values) }

// PackedSize returns the sum of the lengths of those of the values that are packed.
func PackedSize(values []Value) (total int64) {
	for _, v := range values {
		if v.Packed() {
			total += v.Size()
		}
	}
	return total
}

// HasFiles reports whether some value has a file of its own.
func (c *Contents) HasFiles() bool {
	return slices.ContainsFunc(c.Values, func(v Value) bool { return !v.Packed() })
}

// HasPacked reports whether some value lies in a segment.
func (c *Contents) HasPacked() bool { return slices.ContainsFunc(c.Values, Value.Packed) }
