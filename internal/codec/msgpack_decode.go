package codec

import (
	"math"
	"reflect"
	"time"
)

// A decoder fills a value by its plan, and accepts only tokens that fit it.
// It checks depth and lengths again after scan has, because its input may be a
// mapping that another process is writing to.
type decoder struct {
	lexer
	depth int
	// budget is how many more bytes may be allocated for elements that have yet
	// to be decoded: a one-byte token may stand where the type has a large struct.
	budget uint64
}

// budgetPerByte is enough for a slice of empty strings or of nil slices.
const budgetPerByte = 32

// readMsgpack fills v, which is zero and addressable.
func readMsgpack(data []byte, p *plan, v reflect.Value) error {
	if err := scan(data); err != nil {
		return err
	}
	d := decoder{lexer: lexer{data: data}, budget: budgetPerByte * uint64(len(data))}
	return d.value(p, v)
}

// reserve returns for how many of n elements to allocate room in advance.
func (d *decoder) reserve(n uint64, size uintptr) int {
	if size > 0 {
		n = min(n, d.budget/uint64(size))
		d.budget -= n * uint64(size)
	}
	return int(n)
}

// nested calls elem to read each of the n elements of an array or map.
func (d *decoder) nested(n uint64, elem func(i int) error) (err error) {
	d.depth++
	if d.depth > MaxDepth {
		return errOverlong
	}
	for i := 0; i < int(n) && err == nil; i++ {
		err = elem(i)
	}
	d.depth--
	return err
}

func (d *decoder) value(p *plan, v reflect.Value) error {
	c, n := d.next()
	return d.token(p, v, c, n)
}

// token decodes the value that begins with the token just read.
func (d *decoder) token(p *plan, v reflect.Value, c class, n uint64) (err error) {
	switch f := p.form; {
	case c == classNil && p.nilable():
	case f == formString && c == classString:
		v.SetString(string(d.payload(n)))
	case f == formInt && (c == classInt || c == classUint && n <= math.MaxInt64) && !v.OverflowInt(int64(n)):
		v.SetInt(int64(n))
	case f == formUint && c == classUint && !v.OverflowUint(n):
		v.SetUint(n)
	case f == formBool && c == classBool:
		v.SetBool(n != 0)
	case f == formFloat && c == classFloat32:
		v.SetFloat(float64(math.Float32frombits(uint32(n))))
	case f == formFloat && c == classFloat64 && p.typ.Kind() == reflect.Float64:
		v.SetFloat(math.Float64frombits(n))
	case f == formTime && c == classExt:
		*timeOf(v), err = timestamp(d.payload(n))
	case f == formBytes && c == classBin:
		v.SetBytes(append([]byte{}, d.payload(n)...))
	case f == formMethods && c == classBin:
		return p.methods.decode(v, d.payload(n))
	case f == formProxy && c == classBin && p.legacy != nil:
		return d.token(p.legacy, v, c, n)
	case f == formProxy:
		return p.decodeProxy(v, func(stored reflect.Value) error { return d.token(p.elem, stored, c, n) })
	case p.packed() && c == classBin:
		return finished(p.flat.readValue(d.payload(n), v))
	case f == formPointer && !p.elem.nilable():
		v.Set(reflect.New(p.elem.typ))
		return d.token(p.elem, v.Elem(), c, n)
	case f == formAny:
		var x any
		x, err = d.dynamic(c, n)
		if x != nil {
			v.Set(reflect.ValueOf(x))
		}
	case f == formMap && c == classMap:
		return d.mapping(p, v, n)
	case c == classArray && !p.packed():
		return d.array(p, v, n)
	default:
		return errRange
	}
	return err
}

func (d *decoder) array(p *plan, v reflect.Value, n uint64) error {
	switch f := p.form; {
	case f == formStruct && int(n) == len(p.fields):
		return d.nested(n, func(i int) error { return d.value(p.fields[i].plan, p.fields[i].of(v)) })
	case f == formArray && int(n) == v.Len():
		return d.nested(n, func(i int) error { return d.value(p.elem, v.Index(i)) })
	case f == formSlice:
		v.Set(reflect.MakeSlice(p.typ, 0, d.reserve(n, p.elem.typ.Size())))
		return d.nested(n, func(int) error { return d.value(p.elem, extend(v)) })
	case f == formPointer && n == 1:
		v.Set(reflect.New(p.elem.typ))
		return d.nested(n, func(int) error { return d.value(p.elem, v.Elem()) })
	}
	return errRange
}

func (d *decoder) mapping(p *plan, v reflect.Value, n uint64) error {
	v.Set(reflect.MakeMapWithSize(p.typ, d.reserve(n, p.key.typ.Size()+p.elem.typ.Size())))
	if n == 0 {
		return nil // one byte must not cost a whole element
	}
	key, elem := reflect.New(p.key.typ).Elem(), reflect.New(p.elem.typ).Elem()
	return d.nested(n, func(int) error {
		key.SetZero()
		elem.SetZero()
		if err := d.value(p.key, key); err != nil {
			return err
		}
		if !key.Comparable() {
			return errRange
		}
		if err := d.value(p.elem, elem); err != nil {
			return err
		}
		v.SetMapIndex(key, elem)
		return nil
	})
}

// dynamic decodes what an any holds.
func (d *decoder) dynamic(c class, n uint64) (any, error) {
	switch c {
	case classNil:
		return nil, nil
	case classBool:
		return n != 0, nil
	case classInt:
		return int64(n), nil
	case classUint:
		return n, nil
	case classFloat64:
		return math.Float64frombits(n), nil
	case classString:
		return string(d.payload(n)), nil
	case classArray:
		if n == 2 {
			name, ok := d.typeName()
			if ok {
				return d.typed(name)
			}
		}
		list := make([]any, 0, d.reserve(n, anySize))
		err := d.nested(n, func(int) error {
			x, err := d.dynamic(d.next())
			list = append(list, x)
			return err
		})
		return list, err
	case classMap:
		object := make(map[string]any, d.reserve(n, 2*anySize))
		err := d.nested(n, func(int) (err error) {
			c, n := d.next()
			if c != classString {
				return errRange
			}
			key := string(d.payload(n))
			object[key], err = d.dynamic(d.next())
			return err
		})
		return object, err
	default:
		return nil, errRange
	}
}

// typeName reads the next token if it is the name of a type.
func (d *decoder) typeName() (name []byte, ok bool) {
	ahead := d.lexer
	c, n := ahead.next()
	if c != classExt {
		return nil, false
	}
	ext := ahead.payload(n)
	if ext[0] != extTypeName {
		return nil, false
	}
	d.pos = ahead.pos
	return ext[1:], true
}

// typed decodes the value that follows the name of its type.
func (d *decoder) typed(name []byte) (any, error) {
	p := planByName(string(name))
	if p == nil {
		return nil, errRange
	}
	v := reflect.New(p.typ).Elem()
	err := d.nested(1, func(int) error { return d.value(p, v) })
	return v.Interface(), err
}

var anySize = reflect.TypeFor[any]().Size()

// timestamp decodes a time with its zone, or MessagePack's own in its three sizes.
func timestamp(ext []byte) (time.Time, error) {
	switch data := ext[1:]; int8(ext[0]) {
	case extZonedTime:
		return readZoned(data)
	case extTimestamp:
		switch len(data) {
		case 4:
			return instant(readUint(data, 4), 0)
		case 8:
			const secBits = 34
			u := readUint(data, 8)
			return instant(u&(1<<secBits-1), u>>secBits)
		case 12:
			return instant(readUint(data[4:], 8), readUint(data, 4))
		}
	}
	return time.Time{}, errRange
}
