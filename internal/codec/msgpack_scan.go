package codec

import "github.com/vmihailenco/msgpack/v5/msgpcode"

// A class is a family of MessagePack formats.
type class uint8

const (
	classInvalid class = iota
	classNil
	classBool
	classUint
	classInt
	classFloat32
	classFloat64
	classString
	classBin
	classExt // its payload begins with the extension's type
	classArray
	classMap
)

// A format says what a token's first byte stands for.
type format struct {
	class class
	width uint8 // of the number or length that follows; if 0, n is that number
	n     int8
}

var formats = func() (all [256]format) {
	run := func(first, last byte, c class, n int8) {
		for i := range int(last-first) + 1 {
			all[int(first)+i] = format{class: c, n: n + int8(i)}
		}
	}
	run(0, msgpcode.PosFixedNumHigh, classUint, 0)
	run(msgpcode.NegFixedNumLow, 0xff, classInt, -32)
	run(msgpcode.FixedMapLow, msgpcode.FixedMapHigh, classMap, 0)
	run(msgpcode.FixedArrayLow, msgpcode.FixedArrayHigh, classArray, 0)
	run(msgpcode.FixedStrLow, msgpcode.FixedStrHigh, classString, 0)
	run(msgpcode.Nil, msgpcode.Nil, classNil, 0)
	run(msgpcode.False, msgpcode.True, classBool, 0)

	doubling := func(first, last byte, c class, width uint8) {
		for i := range last - first + 1 {
			all[first+i] = format{class: c, width: width << i}
		}
	}
	doubling(msgpcode.Uint8, msgpcode.Uint64, classUint, 1)
	doubling(msgpcode.Int8, msgpcode.Int64, classInt, 1)
	doubling(msgpcode.Float, msgpcode.Float, classFloat32, 4)
	doubling(msgpcode.Double, msgpcode.Double, classFloat64, 8)
	doubling(msgpcode.Str8, msgpcode.Str32, classString, 1)
	doubling(msgpcode.Bin8, msgpcode.Bin32, classBin, 1)
	doubling(msgpcode.Ext8, msgpcode.Ext32, classExt, 1)
	doubling(msgpcode.Array16, msgpcode.Array32, classArray, 2)
	doubling(msgpcode.Map16, msgpcode.Map32, classMap, 2)
	for i := range msgpcode.FixExt16 - msgpcode.FixExt1 + 1 {
		all[msgpcode.FixExt1+i] = format{class: classExt, n: 1 << i}
	}
	return all
}()

// A lexer reads tokens from memory. Unlike the library's decoder, which reads a
// stream, it can hold each length against the bytes that are left.
type lexer struct {
	data []byte
	pos  int
}

// next returns the class of the next token, and its length or the bits of its number.
func (l *lexer) next() (class, uint64) {
	rest := l.data[l.pos:]
	if len(rest) == 0 {
		return classInvalid, 0
	}
	f := formats[rest[0]]
	n, width := uint64(f.n), int(f.width)
	if len(rest) <= width {
		return classInvalid, 0
	}
	if width > 0 {
		n = readUint(rest[1:], width)
		if f.class == classInt {
			n = signExtend(n, width)
		}
	}
	if f.class == classExt {
		n++
	}
	l.pos += 1 + width
	if f.class >= classString && n > uint64(len(l.data)-l.pos) {
		return classInvalid, 0
	}
	return f.class, n
}

// payload returns the n bytes that follow a string, bin or extension token.
func (l *lexer) payload(n uint64) []byte {
	l.pos += int(n)
	return l.data[l.pos-int(n) : l.pos]
}

// scan checks, without allocating, that data is exactly one value, that every
// length in it fits the data, and that it is not nested too deep.
func scan(data []byte) error {
	l := lexer{data: data}
	err := l.skip(1, 0)
	return finished(data[l.pos:], err)
}

// scanSeries is scan for any number of values.
func scanSeries(data []byte) (err error) {
	for l := (lexer{data: data}); l.pos < len(data) && err == nil; {
		err = l.skip(1, 0)
	}
	return err
}

func (l *lexer) skip(count uint64, depth int) (err error) {
	if depth > MaxDepth {
		return errOverlong
	}
	for ; count > 0 && err == nil; count-- {
		switch c, n := l.next(); c {
		case classInvalid:
			return errShort
		case classString, classBin, classExt:
			l.payload(n)
		case classArray:
			err = l.skip(n, depth+1)
		case classMap:
			err = l.skip(2*n, depth+1)
		default:
		}
	}
	return err
}
