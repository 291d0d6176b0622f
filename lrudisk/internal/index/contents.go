package index

import "slices"

// An Extent is where an entry's packed values lie, end to end and in order. It is
// zero if the entry has none.
type Extent struct{ Segment, Offset uint32 }

// Contents are what a commit gives an entry.
type Contents struct {
	Values []Value
	Extent Extent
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
func (c *Contents) Offset(i int) int64 { return int64(c.Extent.Offset) + packedBytes(c.Values[:i]) }

// PackedSize returns the length of the extent, which is at least 1 if there is one.
func (c *Contents) PackedSize() int64 {
	if c.Extent.Segment == 0 {
		return 0
	}
	return max(1, packedBytes(c.Values))
}

func packedBytes(values []Value) (total int64) {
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
