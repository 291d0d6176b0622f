package shortcut

import (
	"io/fs"

	"github.com/larder/larder/derived/cmd/larder/internal/stamp"
	"github.com/larder/larder/internal/crc32c"
)

// A shortcut's file is two blocks. The first has the call, the sum of the variables and
// the Shortcut. The second is a memo, which Follow does not read.
//
//	block   the body's length and its CRC-32C, as numbers, and the body
//	number  8 bytes, little-endian
//	string  its length, and its bytes
//	list    its length, and its elements
const (
	numberSize = 8
	headerSize = 2 * numberSize
)

// Encode returns the content of the file for c. It takes the variables as they are now.
func (c Call) Encode(s Shortcut, memo []byte) []byte {
	var e encoder
	e.string(c.text)
	e.number(sumOfVariables(s.Variables))
	e.number(uint64(s.Expires))
	e.bool(s.IgnoresStdin)
	encodeList(&e, s.Variables, e.string)
	encodeList(&e, s.Checks, func(check stamp.Check) {
		e.string(check.Path)
		e.number(uint64(check.Stamp))
	})
	e.string(s.Blob)
	encodeList(&e, s.Files, func(f File) {
		e.string(f.Path)
		e.number(uint64(f.Perm))
		e.number(uint64(f.Offset))
		e.number(uint64(f.Size))
		e.number(uint64(f.Checksum))
	})
	encodeList(&e, s.Text, func(t Text) {
		e.bool(t.Stderr)
		e.string(t.Text)
	})
	var file encoder
	file.block(e)
	file.block(memo)
	return file
}

// decode reads the body of the first block. It reports false if that is for another
// call or for other values of the variables.
func (c Call) decode(body []byte) (s Shortcut, ok bool) {
	d := decoder{rest: string(body)}
	if d.string() != c.text {
		return s, false
	}
	sum := d.number()
	s.Expires = int64(d.number())
	s.IgnoresStdin = d.bool()
	s.Variables = decodeList(&d, d.string)
	s.Checks = decodeList(&d, func() stamp.Check { return stamp.Check{Path: d.string(), Stamp: stamp.Stamp(d.number())} })
	s.Blob = d.string()
	s.Files = decodeList(&d, func() File {
		return File{
			Path: d.string(), Perm: fs.FileMode(d.number()).Perm(),
			Offset: int64(d.number()), Size: int64(d.number()), Checksum: uint32(d.number()),
		}
	})
	s.Text = decodeList(&d, func() Text { return Text{Stderr: d.bool(), Text: d.string()} })
	return s, !d.failed && sum == sumOfVariables(s.Variables)
}

// Memo returns the memo in the content of a shortcut's file, or false if that is damaged.
func Memo(file []byte) (memo []byte, ok bool) {
	_, rest, ok := cutBlock(file)
	if !ok {
		return nil, false
	}
	memo, _, ok = cutBlock(rest)
	return memo, ok
}

// parseHeader reads the start of a block.
func parseHeader(header []byte) (length, checksum uint64) {
	d := decoder{rest: string(header)}
	return d.number(), d.number()
}

func cutBlock(data []byte) (body, rest []byte, ok bool) {
	if len(data) < headerSize {
		return nil, nil, false
	}
	length, checksum := parseHeader(data[:headerSize])
	rest = data[headerSize:]
	if length > uint64(len(rest)) {
		return nil, nil, false
	}
	return rest[:length], rest[length:], uint64(crc32c.Checksum(rest[:length])) == checksum
}

type encoder []byte

func (e *encoder) number(n uint64) {
	for i := range numberSize {
		*e = append(*e, byte(n>>(8*i)))
	}
}

func (e *encoder) bool(b bool) {
	if b {
		e.number(1)
	} else {
		e.number(0)
	}
}

func (e *encoder) string(s string) {
	e.number(uint64(len(s)))
	*e = append(*e, s...)
}

func (e *encoder) block(body []byte) {
	e.number(uint64(len(body)))
	e.number(uint64(crc32c.Checksum(body)))
	*e = append(*e, body...)
}

func encodeList[T any](e *encoder, list []T, encode func(T)) {
	e.number(uint64(len(list)))
	for _, element := range list {
		encode(element)
	}
}

// A decoder gives zero values once it has failed.
type decoder struct {
	rest   string
	failed bool
}

func (d *decoder) take(n uint64) (taken string) {
	if n > uint64(len(d.rest)) {
		d.rest, d.failed = "", true
		return ""
	}
	taken, d.rest = d.rest[:n], d.rest[n:]
	return taken
}

func (d *decoder) number() (n uint64) {
	bytes := d.take(numberSize)
	for i := range len(bytes) {
		n |= uint64(bytes[i]) << (8 * i)
	}
	return n
}

func (d *decoder) bool() bool     { return d.number() != 0 }
func (d *decoder) string() string { return d.take(d.number()) }

func decodeList[T any](d *decoder, decode func() T) []T {
	length := d.number()
	if length > uint64(len(d.rest)/numberSize) {
		d.failed = true
		return nil
	}
	list := make([]T, length)
	for i := range list {
		list[i] = decode()
	}
	return list
}
