// Package blocksum lets any block of a value be verified without the rest.
//
//	var d blocksum.Digest
//	io.Copy(&d, value)
//	list := d.List()
//	ok := list.Verify(n, block)
//
// A list holds the value's running CRC-32C at the end of each block. So it costs
// nothing beyond the checksum of the whole value, which is its last element.
package blocksum

import (
	"bytes"
	"encoding/binary"
	"slices"

	"github.com/larder/larder/lrudisk/internal/index"
)

// BlockSize is the length of every block but the last.
const BlockSize = 64 << 10

// A Digest is the length and checksums of what has been written to it.
type Digest struct {
	Size int64
	Sum  uint32
	full List // of the blocks that more bytes follow
}

// Write never fails.
func (d *Digest) Write(p []byte) (int, error) {
	for rest := p; len(rest) > 0; {
		used := int(d.Size % BlockSize)
		if used == 0 && d.Size > 0 {
			d.full = append(d.full, d.Sum)
		}
		n := min(len(rest), BlockSize-used)
		d.Size, d.Sum = d.Size+int64(n), index.ExtendSum(d.Sum, rest[:n])
		rest = rest[n:]
	}
	return len(p), nil
}

// Value describes what has been written.
func (d *Digest) Value() index.Value { return index.Summed(int32(d.Size), d.Sum) }

// List returns the list of what has been written.
func (d *Digest) List() List { return append(slices.Clip(d.full), d.Sum) }

// A List has a checksum for each block of a value.
type List []uint32

// Verify reports whether block is the value's nth, counted from 0.
func (l List) Verify(n int, block []byte) bool {
	var before uint32
	if n > 0 {
		before = l[n-1]
	}
	return index.ExtendSum(before, block) == l[n]
}

// A list's file is this magic, the value's length, the list, and the CRC-32C of
// all that. Each number is 4 bytes, little-endian.
const magic = "LRUSUMS\x01"

// FileSize returns the length of the file of v's list.
func FileSize(v index.Value) int {
	return len(magic) + 4 + 4*int(max(1, (v.Size()+BlockSize-1)/BlockSize)) + 4
}

// Encode returns the file of l, which is v's list.
func (l List) Encode(v index.Value) []byte {
	b := binary.LittleEndian.AppendUint32([]byte(magic), uint32(v.Size()))
	for _, sum := range l {
		b = binary.LittleEndian.AppendUint32(b, sum)
	}
	return binary.LittleEndian.AppendUint32(b, index.ExtendSum(0, b))
}

// Decode returns v's list, or nil if file is damaged or of another value.
func Decode(file []byte, v index.Value) List {
	if len(file) != FileSize(v) {
		return nil
	}
	var l List
	for sum := range slices.Chunk(file[len(magic)+4:len(file)-4], 4) {
		l = append(l, binary.LittleEndian.Uint32(sum))
	}
	if l[len(l)-1] != v.Sum() || !bytes.Equal(l.Encode(v), file) {
		return nil
	}
	return l
}
