package codec

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"reflect"
	"time"
	"unsafe"
)

// This file holds all of the package's unsafe code. It rests on one invariant:
// a plan or layout is applied only to a variable of the type it was built from,
// so each offset and size is one that the compiler gave that type. Pointers are
// read and written only through their own types, so the collector sees them.
//
// Nothing here makes an indirect call, which would move the caller's variable
// and buffer to the heap.

func appendFlat[T any](l *layout, dst []byte, x *T) []byte {
	return l.append(dst, unsafe.Pointer(x))
}

// readFlat fills x from the start of data and returns the rest.
func readFlat[T any](l *layout, data []byte, x *T) ([]byte, error) {
	return l.read(data, unsafe.Pointer(x))
}

// appendValue is appendFlat for an addressable v.
func (l *layout) appendValue(dst []byte, v reflect.Value) []byte {
	return l.append(dst, unsafe.Pointer(v.UnsafeAddr()))
}

// readValue is readFlat for an addressable v.
func (l *layout) readValue(data []byte, v reflect.Value) ([]byte, error) {
	return l.read(data, unsafe.Pointer(v.UnsafeAddr()))
}

func (l *layout) append(dst []byte, base unsafe.Pointer) []byte {
	for i := range l.steps {
		s := &l.steps[i]
		if s.size == 0 {
			continue // its address may lie past the variable
		}
		p := unsafe.Add(base, s.offset)
		if s.op == opInt && s.size == 8 { // the commonest number, without the general steps
			dst = binary.BigEndian.AppendUint64(dst, *(*uint64)(p)^1<<63)
			continue
		}
		switch s.op {
		case opCopy:
			dst = append(dst, unsafe.Slice((*byte)(p), s.size)...)
		case opBool, opUint, opInt, opFloat:
			dst = appendUint(dst, s.ordered(load(p, s.size)), s.width)
		case opTime:
			dst = appendTime(dst, *(*time.Time)(p))
		case opString:
			dst = appendEscaped(dst, *(*string)(p))
		case opBytes:
			dst = appendEscaped(dst, borrowString(*(*[]byte)(p)))
		case opLock:
			dst = append(dst, s.zero...)
		case opRepeat:
			for j := range s.count {
				dst = s.elem.append(dst, unsafe.Add(p, j*s.size))
			}
		}
	}
	return dst
}

func (l *layout) read(data []byte, base unsafe.Pointer) (rest []byte, err error) {
	for i := range l.steps {
		s := &l.steps[i]
		if len(data) < s.width {
			return nil, errShort
		}
		if s.size == 0 || s.width == 0 {
			continue
		}
		p := unsafe.Add(base, s.offset)
		switch s.op {
		case opCopy:
			data = data[copy(unsafe.Slice((*byte)(p), s.size), data):]
		case opBool, opUint, opInt, opFloat:
			bits, ok := s.native(readUint(data, s.width))
			if !ok {
				return nil, errRange
			}
			store(p, s.size, bits)
			data = data[s.width:]
		case opTime:
			*(*time.Time)(p), err = readTime(data)
			data = data[s.width:]
		case opString:
			var fresh []byte
			fresh, data, err = readEscaped(data)
			*(*string)(p) = borrowString(fresh)
		case opBytes:
			*(*[]byte)(p), data, err = readEscaped(data)
		case opLock:
			data = data[s.width:]
		case opRepeat:
			for j := 0; j < s.count && err == nil; j++ {
				data, err = s.elem.read(data, unsafe.Add(p, j*s.size))
			}
		}
		if err != nil {
			return nil, err
		}
	}
	return data, nil
}

// compareFlat compares two keys as their encodings would. The layout must use
// neither opBytes nor opLock.
func compareFlat[T any](l *layout, a, b *T) int {
	return l.compare(unsafe.Pointer(a), unsafe.Pointer(b))
}

func (l *layout) compare(a, b unsafe.Pointer) int {
	for i := range l.steps {
		s := &l.steps[i]
		var order int
		switch {
		case s.op == opString:
			order = CompareStrings(*(*string)(unsafe.Add(a, s.offset)), *(*string)(unsafe.Add(b, s.offset)))
		case s.op == opInt && s.size == 8:
			order = cmp.Compare(*(*int64)(unsafe.Add(a, s.offset)), *(*int64)(unsafe.Add(b, s.offset)))
		case s.size > 0:
			order = s.compare(unsafe.Add(a, s.offset), unsafe.Add(b, s.offset))
		}
		if order != 0 {
			return order
		}
	}
	return 0
}

// compare handles the less common steps of layout.compare.
func (s *step) compare(p, q unsafe.Pointer) (order int) {
	switch s.op {
	case opCopy:
		order = bytes.Compare(unsafe.Slice((*byte)(p), s.size), unsafe.Slice((*byte)(q), s.size))
	case opTime:
		order = (*time.Time)(p).Round(0).Compare((*time.Time)(q).Round(0)) // without the monotonic clock
	case opRepeat:
		for j := 0; j < s.count && order == 0; j++ {
			order = s.elem.compare(unsafe.Add(p, j*s.size), unsafe.Add(q, j*s.size))
		}
	default:
		order = cmp.Compare(s.ordered(load(p, s.size)), s.ordered(load(q, s.size)))
	}
	return order
}

func load(p unsafe.Pointer, size int) uint64 {
	switch size {
	case 8:
		return *(*uint64)(p)
	case 4:
		return uint64(*(*uint32)(p))
	case 2:
		return uint64(*(*uint16)(p))
	}
	return uint64(*(*uint8)(p))
}

func store(p unsafe.Pointer, size int, bits uint64) {
	switch size {
	case 8:
		*(*uint64)(p) = bits
	case 4:
		*(*uint32)(p) = uint32(bits)
	case 2:
		*(*uint16)(p) = uint16(bits)
	default:
		*(*uint8)(p) = uint8(bits)
	}
}

// as converts x to a type U that has the same underlying type.
func as[U, T any](x *T) *U { return (*U)(unsafe.Pointer(x)) }

// bitsOf returns the memory of x, which is a number.
// Unlike load, it is cheap enough to inline, as the compiler knows which case applies.
func bitsOf[T any](x *T) uint64 {
	switch unsafe.Sizeof(*x) {
	case 8:
		return *(*uint64)(unsafe.Pointer(x))
	case 4:
		return uint64(*(*uint32)(unsafe.Pointer(x)))
	case 2:
		return uint64(*(*uint16)(unsafe.Pointer(x)))
	case 1:
		return uint64(*(*uint8)(unsafe.Pointer(x)))
	}
	return 0
}

// fromBits undoes bitsOf.
func fromBits[T any](bits uint64) (x T) {
	switch unsafe.Sizeof(x) {
	case 8:
		*(*uint64)(unsafe.Pointer(&x)) = bits
	case 4:
		*(*uint32)(unsafe.Pointer(&x)) = uint32(bits)
	case 2:
		*(*uint16)(unsafe.Pointer(&x)) = uint16(bits)
	case 1:
		*(*uint8)(unsafe.Pointer(&x)) = uint8(bits)
	}
	return x
}

// memoryOf returns the memory of x, which is an array of bytes.
func memoryOf[T any](x *T) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(x)), unsafe.Sizeof(*x))
}

// borrowString returns b as a string; b must not change while that is in use.
func borrowString(b []byte) string { return unsafe.String(unsafe.SliceData(b), len(b)) }

// borrowBytes returns s as a slice that must not be written to.
func borrowBytes(s string) []byte { return unsafe.Slice(unsafe.StringData(s), len(s)) }

// of returns the field f of the addressable struct v, settable even if unexported.
func (f *field) of(v reflect.Value) reflect.Value {
	v = v.Field(f.index)
	if f.exported {
		return v
	}
	return reflect.NewAt(f.typ, unsafe.Pointer(v.UnsafeAddr())).Elem()
}

// timeOf returns the address of v, whose underlying type is that of time.Time.
func timeOf(v reflect.Value) *time.Time { return (*time.Time)(unsafe.Pointer(v.UnsafeAddr())) }

// CompareStrings is strings.Compare, which would move its arguments to the heap.
func CompareStrings(a, b string) int { return bytes.Compare(borrowBytes(a), borrowBytes(b)) }
