package codec

import (
	"bytes"
	"maps"
	"reflect"
	"slices"
	"sync"
	"time"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/larder/larder/internal/errs"
)

// An encoder walks a value by its plan and has the library write the tokens.
// The library's own walk drops fields, leaves maps unsorted and follows cycles.
type encoder struct {
	buf   bytes.Buffer
	out   *msgpack.Encoder // writes straight to buf
	depth int
	inKey bool // a key of a map is being written
}

var encoders = sync.Pool{New: func() any {
	e := new(encoder)
	e.out = msgpack.NewEncoder(&e.buf)
	return e
}}

// maxPooled keeps one huge value from pinning its buffer.
const maxPooled = 1 << 20

// appendMsgpack appends the encoding of v, which is addressable.
func appendMsgpack(dst []byte, p *plan, v reflect.Value) ([]byte, error) {
	e := encoders.Get().(*encoder)
	e.buf.Reset()
	e.depth, e.inKey = 0, false
	err := e.value(p, v)
	if err == nil {
		err = e.checkSize(0)
	}
	if err == nil {
		dst = append(dst, e.buf.Bytes()...)
	}
	if e.buf.Cap() <= maxPooled {
		encoders.Put(e)
	}
	return dst, err
}

// checkSize fails if n more bytes would make the value too large.
func (e *encoder) checkSize(n int) error {
	if n > MaxValueSize-e.buf.Len() {
		return errValueSize
	}
	return nil
}

// nested writes the header of an array or map, then calls elem for each of its n elements.
func (e *encoder) nested(header func(int) error, n int, elem func(i int) error) error {
	e.depth++
	if e.depth > MaxDepth {
		return errDepth
	}
	err := e.checkSize(n)
	if err == nil {
		err = header(n)
	}
	for i := 0; i < n && err == nil; i++ {
		err = e.checkSize(0)
		if err == nil {
			err = elem(i)
		}
	}
	e.depth--
	return err
}

// nilable reports whether the type can be encoded as nil. A pointer to such a
// type wraps it in an array, so that it is not mistaken for a nil pointer.
func (p *plan) nilable() bool {
	switch p.form {
	case formBytes, formSlice, formPointer, formMap, formAny:
		return true
	}
	return false
}

// packed reports whether the type is written as a byte string of its layout.
func (p *plan) packed() bool { return p.flat != nil && p.form > formFloat }

func (e *encoder) value(p *plan, v reflect.Value) error {
	switch {
	case p.nilable() && v.IsNil():
		return e.out.EncodeNil()
	case p.packed():
		if err := e.binHeader(p.flat.width); err != nil {
			return err
		}
		e.buf.Write(p.flat.appendValue(e.buf.AvailableBuffer(), v))
		return nil
	}
	switch p.form {
	case formBool:
		return e.out.EncodeBool(v.Bool())
	case formInt:
		return e.out.EncodeInt(v.Int())
	case formUint:
		return e.out.EncodeUint(v.Uint())
	case formFloat:
		if p.typ.Kind() == reflect.Float32 {
			return e.out.EncodeFloat32(float32(v.Float()))
		}
		return e.out.EncodeFloat64(v.Float())
	case formString:
		return e.string(v.String())
	case formBytes:
		return e.bin(v.Bytes())
	case formTime:
		return e.time(*timeOf(v))
	case formProxy:
		return e.proxied(p, v)
	case formMethods:
		data, err := p.methods.encode(v)
		if err != nil {
			return err
		}
		return e.bin(data)
	case formArray, formSlice:
		return e.nested(e.out.EncodeArrayLen, v.Len(), func(i int) error { return e.value(p.elem, v.Index(i)) })
	case formStruct:
		return e.nested(e.out.EncodeArrayLen, len(p.fields), func(i int) error {
			return e.value(p.fields[i].plan, p.fields[i].of(v))
		})
	case formPointer:
		if !p.elem.nilable() {
			return e.value(p.elem, v.Elem())
		}
		return e.nested(e.out.EncodeArrayLen, 1, func(int) error { return e.value(p.elem, v.Elem()) })
	case formMap:
		return e.mapping(p, v)
	default:
		return e.dynamic(v.Interface())
	}
}

func (e *encoder) proxied(p *plan, v reflect.Value) error {
	if suffices := p.proxy.legacySuffices; suffices != nil && suffices(v) {
		return e.value(p.legacy, v)
	}
	stored, err := p.proxy.to(v)
	if err != nil {
		return err
	}
	return e.value(p.elem, stored)
}

// The types of the MessagePack extensions in use.
const (
	extTimestamp = -1
	extZonedTime = 1
	extTypeName  = 2
)

func (e *encoder) time(t time.Time) error {
	if t.Location() == time.UTC {
		return e.out.EncodeTime(t)
	}
	var scratch [64]byte
	return e.ext(extZonedTime, appendZoned(scratch[:0], t))
}

func (e *encoder) ext(id int8, payload []byte) error {
	err := e.out.EncodeExtHeader(id, len(payload))
	e.buf.Write(payload)
	return err
}

func (e *encoder) string(s string) error {
	if err := e.checkSize(len(s)); err != nil {
		return err
	}
	return e.out.EncodeString(s)
}

func (e *encoder) binHeader(n int) error {
	if err := e.checkSize(n); err != nil {
		return err
	}
	return e.out.EncodeBytesLen(n)
}

func (e *encoder) bin(data []byte) error {
	if err := e.binHeader(len(data)); err != nil {
		return err
	}
	e.buf.Write(data)
	return nil
}

// A pair is where one entry of a map lies in the buffer.
type pair struct{ key, value, end int }

// mapping writes the entries as they come and then sorts them in the buffer.
func (e *encoder) mapping(p *plan, v reflect.Value) error {
	key, elem := reflect.New(p.key.typ).Elem(), reflect.New(p.elem.typ).Elem()
	pairs := make([]pair, v.Len())
	iter := v.MapRange()
	err := e.nested(e.out.EncodeMapLen, len(pairs), func(i int) error {
		iter.Next()
		key.SetIterKey(iter)
		elem.SetIterValue(iter)
		pairs[i].key = e.buf.Len()
		e.inKey = true
		err := e.value(p.key, key)
		e.inKey = false
		if err != nil {
			return err
		}
		pairs[i].value = e.buf.Len()
		err = e.value(p.elem, elem)
		pairs[i].end = e.buf.Len()
		return err
	})
	if err != nil || len(pairs) < 2 {
		return err
	}

	data, start := e.buf.Bytes(), pairs[0].key
	compare := func(a, b pair) int { return bytes.Compare(data[a.key:a.value], data[b.key:b.value]) }
	slices.SortFunc(pairs, compare)
	sorted := make([]byte, 0, len(data)-start)
	for i, pr := range pairs {
		if i > 0 && compare(pairs[i-1], pr) == 0 {
			return errs.Because(ErrType, "two keys of a %v would read back as one", p.typ)
		}
		sorted = append(sorted, data[pr.key:pr.end]...)
	}
	copy(data[start:], sorted)
	return nil
}

// dynamic writes what an any holds. Integers take their full width, since the
// token alone must tell the decoder whether they were signed.
func (e *encoder) dynamic(x any) error {
	switch x := x.(type) {
	case nil:
		return e.out.EncodeNil()
	case bool:
		return e.out.EncodeBool(x)
	case int, int8, int16, int32, int64:
		return e.out.EncodeInt64(reflect.ValueOf(x).Int())
	case uint, uint8, uint16, uint32, uint64:
		return e.out.EncodeUint64(reflect.ValueOf(x).Uint())
	case float32, float64:
		return e.out.EncodeFloat64(reflect.ValueOf(x).Float())
	case string:
		return e.string(x)
	case []any:
		if x == nil {
			break
		}
		return e.nested(e.out.EncodeArrayLen, len(x), func(i int) error { return e.dynamic(x[i]) })
	case map[string]any:
		if x == nil {
			break
		}
		keys := slices.Sorted(maps.Keys(x))
		return e.nested(e.out.EncodeMapLen, len(keys), func(i int) error {
			if err := e.string(keys[i]); err != nil {
				return err
			}
			return e.dynamic(x[keys[i]])
		})
	}
	return e.typed(reflect.ValueOf(x))
}

// typed writes what an any holds as an array of its type's name and its value.
func (e *encoder) typed(x reflect.Value) error {
	p, err := dynamicPlan(x.Type())
	if err != nil {
		return err
	}
	if e.inKey && new(planner).holdsPointer(p) {
		return errs.Because(ErrType, "a key of a map holds a %v, which is compared by address", p.typ)
	}
	return e.nested(e.out.EncodeArrayLen, 2, func(i int) error {
		if i == 0 {
			return e.ext(extTypeName, borrowBytes(p.typ.String()))
		}
		addressable := reflect.New(p.typ).Elem()
		addressable.Set(x)
		return e.value(p, addressable)
	})
}
