package codec

import "strings"

// A string or a byte slice that is a whole key or value is its own encoding.

// rawBytes returns the content of x, for reading only, if it is a string or a byte slice.
func rawBytes[T any](p *plan, x *T) ([]byte, bool) {
	switch p.form {
	case formString:
		return borrowBytes(*as[string](x)), true
	case formBytes:
		return *as[[]byte](x), true
	}
	return nil, false
}

// fromRaw returns a copy of data as T, which is a string or a byte slice.
func fromRaw[T any](p *plan, data []byte) (x T) {
	switch {
	case p.form == formString:
		*as[string](&x) = string(data)
	case len(data) > 0 || !p.nothingIsNil():
		*as[[]byte](&x) = append([]byte{}, data...)
	}
	return x
}

// nothingIsNil reports whether no bytes stand for the nil slice rather than the empty
// one. That suits a type with methods, such as net.IP or json.RawMessage, which means
// "none" by nil and nothing valid by empty.
func (p *plan) nothingIsNil() bool { return p.typ.NumMethod() > 0 }

// A value tells nil from empty all the same: whichever of them no bytes do not stand
// for is stored as rawMark. A slice that begins with the mark gets another before it.
// The mark is random, so that no data of release 1 begins with it.
const rawMark = "\xc1\x0a\x96\xb8\x5a\xb3\x44\x13\xdc\xe6\xe3\xc6\x9d\xa3\xf7\x2c"

// appendRawValue appends the encoding of a value with the content raw.
func appendRawValue(dst []byte, p *plan, raw []byte) []byte {
	if p.form == formBytes && (len(raw) == 0 && (raw == nil) != p.nothingIsNil() || hasRawMark(raw)) {
		dst = append(dst, rawMark...)
	}
	return append(dst, raw...)
}

// readRawValue undoes appendRawValue.
func readRawValue[V any](p *plan, data []byte) (value V) {
	switch {
	case p.form != formBytes || !hasRawMark(data):
		return fromRaw[V](p, data)
	case len(data) > len(rawMark):
		return fromRaw[V](p, data[len(rawMark):])
	case p.nothingIsNil():
		*as[[]byte](&value) = []byte{}
	}
	return value
}

func hasRawMark(data []byte) bool { return strings.HasPrefix(borrowString(data), rawMark) }
