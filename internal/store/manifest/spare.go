package manifest

import (
	"bytes"
	"crypto/subtle"
	"maps"
	"slices"
)

const spareHeader = "MTAS\x00\x00\x00\x01"

// PageSize is the length of a [Parity], and the most damage that it can undo.
const PageSize = 4 << 10

// A Parity is the XOR of all the pages of a file, or a copy of a file that is
// shorter than a page.
type Parity []byte

// Add adds the bytes that the file has at offset, which follow those before.
func (p *Parity) Add(offset int64, data []byte) {
	for at := int(offset % PageSize); len(data) > 0; at = 0 {
		n := min(len(data), PageSize-at)
		*p = append(*p, make([]byte, max(at+n-len(*p), 0))...)
		subtle.XORBytes((*p)[at:], (*p)[at:at+n], data[:n])
		data = data[n:]
	}
}

// A Spare holds what a store can be mended from: a copy of the manifest, and the
// parity of each run. It is stored as
//
//	header(8) origin(8) length(4) manifest { id(8) length(4) parity }
//
// and has no checksum, since the manifest and the mended run have their own.
type Spare struct {
	Origin   int64 // tells the folder in which it was written from a copy
	Manifest []byte
	Parities map[uint64]Parity // by the run's ID
}

// Encode returns the content of the spare's file.
func (s Spare) Encode() []byte {
	data := appendSized(le.AppendUint64([]byte(spareHeader), uint64(s.Origin)), s.Manifest)
	for _, id := range slices.Sorted(maps.Keys(s.Parities)) {
		data = appendSized(le.AppendUint64(data, id), s.Parities[id])
	}
	return data
}

func appendSized(dst, field []byte) []byte {
	return append(le.AppendUint32(dst, uint32(len(field))), field...)
}

// DecodeSpare returns as much as it can make sense of, which is part of data.
func DecodeSpare(data []byte) Spare {
	s := Spare{Parities: map[uint64]Parity{}}
	rest, ok := bytes.CutPrefix(data, []byte(spareHeader))
	if !ok || len(rest) < 8 {
		return s
	}
	s.Origin = int64(le.Uint64(rest))
	s.Manifest, rest = cutSized(rest[8:])
	for len(rest) > 8 {
		id := le.Uint64(rest)
		s.Parities[id], rest = cutSized(rest[8:])
	}
	return s
}

func cutSized(data []byte) (field, rest []byte) {
	if len(data) < 4 || uint64(le.Uint32(data)) > uint64(len(data)-4) {
		return nil, nil
	}
	end := 4 + int(le.Uint32(data))
	return data[4:end:end], data[end:]
}
