package segment

import (
	"encoding/binary"
	"encoding/hex"

	"github.com/larder/larder/lrudisk/internal/index"
)

// A key is often as long as a small value, so a record holds it compressed: a byte
// with its length, and then three characters in every two bytes. Most keys are hashes,
// and of their hexadecimal digits a byte holds two.
const (
	hexKey = 0x80 // in the length
	base   = uint16(len(index.KeyAlphabet))
)

// digits has each character's place in the alphabet, which starts as hexadecimal does.
var digits = func() (table [256]uint8) {
	for n, c := range index.KeyAlphabet {
		table[c] = uint8(n)
	}
	return table
}()

func appendKey(b []byte, key string) []byte {
	if halved, ok := appendHexKey(b, key); ok {
		return halved
	}
	b = append(b, byte(len(key)))
	for i := 0; i < len(key); i += 3 {
		var n uint16
		for j := min(i+3, len(key)) - 1; j >= i; j-- {
			n = n*base + uint16(digits[key[j]])
		}
		b = binary.LittleEndian.AppendUint16(b, n)
	}
	return b
}

func appendHexKey(b []byte, key string) (_ []byte, ok bool) {
	b = append(b, byte(len(key))|hexKey)
	for ; len(key) >= 2; key = key[2:] {
		high, low := digits[key[0]], digits[key[1]]
		if high|low >= 16 {
			return nil, false
		}
		b = append(b, high<<4|low)
	}
	return b, key == ""
}

// key appends a valid key to b, unless the field is bad.
func (f *fields) key(b []byte) []byte {
	n := int(f.bytes(1)[0])
	if n >= hexKey {
		b = hex.AppendEncode(b, f.bytes((n-hexKey)/2))
	} else {
		for pairs := f.bytes((n + 2) / 3 * 2); len(pairs) > 0; pairs = pairs[2:] {
			three := binary.LittleEndian.Uint16(pairs)
			b = append(b, index.KeyAlphabet[three%base], index.KeyAlphabet[three/base%base], index.KeyAlphabet[three/base/base%base])
		}
		b = b[:n]
	}
	f.require(len(b) > 0 && len(b) <= index.MaxKeyLen)
	return b
}
