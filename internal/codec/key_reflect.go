package codec

import (
	"reflect"
	"strings"
)

// A marker precedes each element of a slice, and another follows the last, so a
// slice sorts before every longer one of which it is a prefix. A pointer is
// marked like a slice of at most one element.
const (
	markEnd  = 0
	markMore = 1
)

// appendKey encodes the parts of a key that are not flat; v is addressable. It
// gives up once dst is longer than limit.
func appendKey(dst []byte, limit int, p *plan, v reflect.Value, depth int) (_ []byte, err error) {
	switch {
	case len(dst) > limit:
		return nil, errKeySize
	case depth > MaxDepth:
		return nil, errDepth
	case p.flat != nil:
		return p.flat.appendValue(dst, v), nil
	}
	switch p.form {
	case formProxy:
		if p.legacy != nil {
			dst = append(dst, p.proxy.mark...)
		}
		stored, _ := p.proxy.to(v) // those of keys never fail
		return appendKey(dst, limit, p.elem, stored, depth+1)
	case formMethods:
		var data []byte
		data, err = p.methods.encode(v)
		if err == nil {
			dst = appendEscaped(dst, borrowString(data))
		}
	case formStruct:
		for i := 0; i < len(p.fields) && err == nil; i++ {
			dst, err = appendKey(dst, limit, p.fields[i].plan, p.fields[i].of(v), depth+1)
		}
	case formArray:
		for i := 0; i < v.Len() && err == nil; i++ {
			dst, err = appendKey(dst, limit, p.elem, v.Index(i), depth+1)
		}
	case formSlice:
		for i := range v.Len() {
			dst, err = appendKey(append(dst, markMore), limit, p.elem, v.Index(i), depth+1)
			if err != nil {
				return nil, err
			}
		}
		dst = append(dst, markEnd)
	default: // a pointer
		if v.IsNil() {
			return append(dst, markEnd), nil
		}
		return appendKey(append(dst, markMore), limit, p.elem, v.Elem(), depth+1)
	}
	return dst, err
}

// readKey fills v, which is zero, from the start of data and returns the rest.
func readKey(data []byte, p *plan, v reflect.Value, depth int) (rest []byte, err error) {
	switch {
	case depth > MaxDepth:
		return nil, errOverlong
	case p.flat != nil:
		return p.flat.readValue(data, v)
	}
	switch p.form {
	case formProxy:
		return readProxyKey(data, p, v, depth)
	case formMethods:
		var marshaled []byte
		marshaled, data, err = readEscaped(data)
		if err == nil {
			err = p.methods.decode(v, marshaled)
		}
	case formStruct:
		for i := 0; i < len(p.fields) && err == nil; i++ {
			data, err = readKey(data, p.fields[i].plan, p.fields[i].of(v), depth+1)
		}
	case formArray:
		for i := 0; i < v.Len() && err == nil; i++ {
			data, err = readKey(data, p.elem, v.Index(i), depth+1)
		}
	default:
		return readMarked(data, p, v, depth)
	}
	return data, err
}

// readProxyKey is readKey for a type with a proxy.
func readProxyKey(data []byte, p *plan, v reflect.Value, depth int) (rest []byte, err error) {
	if p.legacy != nil {
		if !strings.HasPrefix(borrowString(data), p.proxy.mark) {
			return readKey(data, p.legacy, v, depth)
		}
		data = data[len(p.proxy.mark):]
	}
	err = p.decodeProxy(v, func(stored reflect.Value) (err error) {
		rest, err = readKey(data, p.elem, stored, depth+1)
		return err
	})
	return rest, err
}

// readMarked is readKey for a slice or a pointer.
func readMarked(data []byte, p *plan, v reflect.Value, depth int) (rest []byte, err error) {
	for err == nil {
		switch {
		case len(data) == 0:
			return nil, errShort
		case data[0] == markEnd:
			return data[1:], nil
		case data[0] != markMore:
			return nil, errRange
		case p.form == formPointer:
			v.Set(reflect.New(p.elem.typ))
			return readKey(data[1:], p.elem, v.Elem(), depth+1)
		}
		data, err = readKey(data[1:], p.elem, extend(v), depth+1)
	}
	return nil, err
}

// extend adds a zero element to the slice v and returns that element.
func extend(v reflect.Value) reflect.Value {
	n := v.Len()
	v.Grow(1)
	v.SetLen(n + 1)
	return v.Index(n)
}
