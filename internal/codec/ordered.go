package codec

import (
	"bytes"
	"encoding/binary"
	"strings"
	"time"
)

// ordered maps the bits of a number in memory to an unsigned integer of s.width
// bytes that sorts as the number does.
func (s *step) ordered(bits uint64) uint64 {
	switch s.op {
	case opInt:
		return (signExtend(bits, s.size) + signBit(s.width)) & mask(s.width)
	case opFloat:
		return orderedFloat(bits, s.width)
	}
	return bits
}

// native undoes ordered. It reports false for what ordered never returns here,
// such as a 64-bit int on a 32-bit platform.
func (s *step) native(u uint64) (bits uint64, ok bool) {
	switch sign := signBit(s.width); s.op {
	case opBool:
		return u, u <= 1
	case opInt:
		bits = u - sign
		return bits, signExtend(bits, s.size) == bits
	case opFloat:
		bits = u ^ sign
		if u < sign {
			bits = ^u & mask(s.width)
		}
		return bits, orderedFloat(bits, s.width) == u
	}
	return u, u <= mask(s.size)
}

// orderedFloat follows cmp.Compare: every NaN is one key, below all others,
// and the two zeros are one key.
func orderedFloat(bits uint64, width int) uint64 {
	sign, infinity := signBit(width), uint64(0x7ff<<52)
	if width == 4 {
		infinity = 0xff << 23
	}
	switch magnitude := bits &^ sign; {
	case magnitude > infinity:
		return 0
	case magnitude == 0 || bits < sign:
		return bits | sign
	}
	return ^bits & mask(width)
}

func signBit(size int) uint64 { return 1 << ((8*size - 1) & 63) }

func mask(size int) uint64 { return signBit(size)<<1 - 1 }

func signExtend(bits uint64, size int) uint64 {
	shift := (64 - 8*size) & 63
	return uint64(int64(bits<<shift) >> shift)
}

// appendUint appends u in big-endian order, in 1, 2, 4 or 8 bytes.
func appendUint(dst []byte, u uint64, width int) []byte {
	switch width {
	case 8:
		return binary.BigEndian.AppendUint64(dst, u)
	case 4:
		return binary.BigEndian.AppendUint32(dst, uint32(u))
	case 2:
		return binary.BigEndian.AppendUint16(dst, uint16(u))
	}
	return append(dst, byte(u))
}

func readUint(data []byte, width int) uint64 {
	switch width {
	case 8:
		return binary.BigEndian.Uint64(data)
	case 4:
		return uint64(binary.BigEndian.Uint32(data))
	case 2:
		return uint64(binary.BigEndian.Uint16(data))
	}
	return uint64(data[0])
}

func appendTime(dst []byte, t time.Time) []byte {
	dst = appendUint(dst, uint64(t.Unix())^signBit(8), 8)
	return appendUint(dst, uint64(t.Nanosecond()), 4)
}

func readTime(data []byte) (time.Time, error) {
	return instant(readUint(data, 8)^signBit(8), readUint(data[8:], 4))
}

// instant returns a time in UTC, which makes the zero time read back as itself.
func instant(sec, nsec uint64) (time.Time, error) {
	if nsec >= uint64(time.Second) {
		return time.Time{}, errRange
	}
	return time.Unix(int64(sec), int64(nsec)).UTC(), nil
}

// In an escaped string a zero byte is followed by one of these. The end sorts
// first, so a prefix sorts before the longer string, whatever field follows it.
const (
	escapeEnd  = 0x00
	escapeZero = 0xff
)

func appendEscaped(dst []byte, s string) []byte {
	for {
		i := strings.IndexByte(s, 0)
		if i < 0 {
			return append(append(dst, s...), 0, escapeEnd)
		}
		dst = append(append(dst, s[:i]...), 0, escapeZero)
		s = s[i+1:]
	}
}

// readEscaped returns the first string in data, in memory of its own.
func readEscaped(data []byte) (s, rest []byte, err error) {
	for {
		i := bytes.IndexByte(data, 0)
		if i < 0 || i+1 == len(data) {
			return nil, nil, errShort
		}
		switch data[i+1] {
		case escapeEnd:
			return append(s, data[:i]...), data[i+2:], nil
		case escapeZero:
			s, data = append(s, data[:i+1]...), data[i+2:]
		default:
			return nil, nil, errRange
		}
	}
}
