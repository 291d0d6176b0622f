// Package table writes and searches a sorted list of byte keys and values.
//
// A table is written once, front to back, and searched in place:
//
//	header | records | padding | index | restarts | checksums | footer
//	\____________ blocks of 4 KiB ______________/
//
// A block is verified the first time that a byte of it is needed, so attaching
// costs the same at any size. The same schema and entries give the same bytes.
// docs/formats/map.md has the details.
//
// The bytes may be a mapping that is altered or truncated while in use. No
// content makes this package index out of range or loop without end, but the
// caller must handle a memory fault; see also [Table.Intact].
package table

import (
	"encoding/binary"
	"errors"
	"math"
	"math/bits"

	"github.com/larder/larder/internal/crc32c"
	"github.com/larder/larder/internal/errs"
)

// Variable is the width of keys or values that differ in length.
const Variable = -1

var (
	// ErrCorrupt reports damaged bytes.
	ErrCorrupt = errs.Corrupt
	// ErrVersion reports an undamaged header from a later version of the format.
	ErrVersion = errs.Sentinel("written in a newer format", errors.ErrUnsupported)
)

// A Schema says what a table holds.
type Schema struct {
	Fingerprint          [16]byte // stored for the reader to compare
	KeyWidth, ValueWidth int      // in bytes, or Variable
}

// stride returns the length of every record, or Variable.
func (s Schema) stride() int {
	if s.KeyWidth == Variable || s.ValueWidth == Variable {
		return Variable
	}
	return s.KeyWidth + s.ValueWidth
}

// HeaderSize is how many bytes [CheckHeader] needs.
const HeaderSize = 12

const (
	magic      = "LMAP"
	version    = 1
	footerSize = 64
	sealSize   = 8 // the end of the footer: its checksum and the magic

	blockSize = 4096
	sumSize   = 4

	// Variable records have their offsets listed at intervals, for binary search.
	restartInterval = 16
	restartSize     = 8

	// The index starts on a cache line if the table follows an 8-byte header.
	lineSize   = 64
	lineOffset = 8
)

var le = binary.LittleEndian

func corrupt(format string, args ...any) error { return errs.Because(ErrCorrupt, format, args...) }

// The header is the same in every version. Its own checksum tells a newer
// version, which must be left alone, from a flipped bit.
func appendHeader(dst []byte, version uint32) []byte {
	dst = le.AppendUint32(append(dst, magic...), version)
	return le.AppendUint32(dst, crc32c.Checksum(dst[len(dst)-8:]))
}

// CheckHeader fails as [Attach] does unless data begins like a table.
func CheckHeader(data []byte) error {
	switch {
	case len(data) < HeaderSize || string(data[:4]) != magic || le.Uint32(data[8:]) != crc32c.Checksum(data[:8]):
		return corrupt("no table header")
	case le.Uint32(data[4:]) > version:
		return errs.Because(ErrVersion, "table version %d", le.Uint32(data[4:]))
	case le.Uint32(data[4:]) < version:
		return corrupt("table version 0")
	}
	return nil
}

// A footer holds all that is needed to find the sections.
type footer struct {
	Schema
	count        uint64
	recordBytes  uint64
	buckets      uint64
	locatorWidth uint32
	content      uint32 // the checksum of the checksums, so that the seal depends on every byte
}

func (f *footer) append(dst []byte) []byte {
	dst = append(dst, f.Fingerprint[:]...)
	dst = le.AppendUint32(dst, uint32(f.KeyWidth))
	dst = le.AppendUint32(dst, uint32(f.ValueWidth))
	dst = le.AppendUint64(dst, f.count)
	dst = le.AppendUint64(dst, f.recordBytes)
	dst = le.AppendUint64(dst, f.buckets)
	dst = le.AppendUint32(dst, f.locatorWidth)
	dst = le.AppendUint32(dst, f.content)
	dst = le.AppendUint32(dst, crc32c.Checksum(dst[len(dst)-(footerSize-sealSize):]))
	return append(dst, magic...)
}

// parseFooter returns the footer b if it describes a table of exactly size bytes.
func parseFooter(b []byte, size uint64) (footer, error) {
	body, seal := b[:footerSize-sealSize], b[footerSize-sealSize:]
	if string(seal[4:]) != magic || le.Uint32(seal) != crc32c.Checksum(body) {
		return footer{}, corrupt("no table footer")
	}
	f := footer{
		Schema:       Schema{[16]byte(b), int(int32(le.Uint32(b[16:]))), int(int32(le.Uint32(b[20:])))},
		count:        le.Uint64(b[24:]),
		recordBytes:  le.Uint64(b[32:]),
		buckets:      le.Uint64(b[40:]),
		locatorWidth: le.Uint32(b[48:]),
		content:      le.Uint32(b[52:]),
	}
	if !f.plausible(size) || f.sections().end != size {
		return footer{}, corrupt("table footer does not describe these %d bytes", size)
	}
	return f, nil
}

// plausible bounds every field, so that no arithmetic on them overflows.
func (f *footer) plausible(size uint64) bool {
	if min(f.KeyWidth, f.ValueWidth) < Variable || int64(f.KeyWidth)+int64(f.ValueWidth) > math.MaxInt32 ||
		f.recordBytes > size || f.buckets > min(size, math.MaxUint32) || f.locatorWidth > maxLocatorWidth {
		return false
	}
	if f.KeyWidth == 0 && f.count > 1 {
		return false
	}
	if f.stride() == Variable {
		return f.count <= f.recordBytes
	}
	hi, lo := bits.Mul64(f.count, uint64(f.stride()))
	return hi == 0 && lo == f.recordBytes
}

// sections holds the offsets at which the parts of a table begin.
type sections struct{ padding, index, restarts, sums, end uint64 }

func (f *footer) sections() (s sections) {
	s.padding = HeaderSize + f.recordBytes
	s.index = s.padding
	if f.buckets > 0 {
		s.index += -(s.padding + lineOffset) % lineSize
	}
	s.restarts = s.index + f.buckets*uint64(f.bucketSize())
	s.sums = s.restarts
	if f.stride() == Variable {
		s.sums += ceilDiv(f.count, restartInterval) * restartSize
	}
	s.end = s.sums + ceilDiv(s.sums, blockSize)*sumSize + footerSize
	return s
}

func ceilDiv(a, b uint64) uint64 { return (a + b - 1) / b }
