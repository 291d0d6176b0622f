package codec

import (
	"reflect"
	"slices"
)

// A layout encodes a flat type straight from its memory, with no reflection.
// A flat value is fixed-width plain data; a flat key may also hold strings,
// byte slices and times.
type layout struct {
	steps []step
	width int // of the encoding, or Variable
}

// A step encodes what lies at one offset.
type step struct {
	op     op
	offset uintptr
	size   int     // bytes in memory; for opRepeat, of one element
	width  int     // bytes in the encoding, or Variable
	count  int     // for opRepeat
	elem   *layout // for opRepeat
	zero   string  // for opLock, the encoding of the zero value
}

type op uint8

const (
	opCopy op = iota
	opBool
	opUint // also the bits of a float in a value
	opInt
	opFloat
	opTime
	opString
	opBytes
	opRepeat
	opLock // is written as zero and skipped when read
)

const timeWidth = 8 + 4

// flatten returns p's layout, made from those of its parts, or nil if it has none.
func flatten(p *plan, r role) *layout {
	size := int(p.typ.Size())
	single := func(op op, width int) *layout {
		return &layout{[]step{{op: op, size: size, width: width}}, width}
	}
	width := size
	if k := p.typ.Kind(); k == reflect.Int || k == reflect.Uint || k == reflect.Uintptr {
		width = 8
	}
	switch {
	case p.form == formBool:
		return single(opBool, 1)
	case p.form == formInt:
		return single(opInt, width)
	case p.form == formUint, p.form == formFloat && r == asValue:
		return single(opUint, width)
	case p.form == formFloat:
		return single(opFloat, width)
	case p.form == formComplex:
		half := step{op: opUint, size: size / 2, width: size / 2}
		return repeat(&layout{[]step{half}, half.width}, half.size, 2)
	case p.form == formArray && p.elem.isByte():
		return single(opCopy, width)
	case p.form == formArray && p.elem.flat != nil:
		return repeat(p.elem.flat, int(p.typ.Elem().Size()), p.typ.Len())
	case isLock(p.typ):
		return lockLayout(p)
	case p.form == formStruct:
		return concat(p.fields)
	case r == asValue:
		return nil
	case p.form == formTime:
		return single(opTime, timeWidth)
	case p.form == formString:
		return single(opString, Variable)
	case p.form == formBytes:
		return single(opBytes, Variable)
	}
	return nil
}

// lockLayout keeps the width of the lock's fields, which stored data depends on.
func lockLayout(p *plan) *layout {
	zero := concat(p.fields).appendValue(nil, reflect.New(p.typ).Elem())
	return &layout{[]step{{op: opLock, size: int(p.typ.Size()), width: len(zero), zero: string(zero)}}, len(zero)}
}

// uses reports whether any step of l, at any depth, is one of ops.
func (l *layout) uses(ops ...op) bool {
	return slices.ContainsFunc(l.steps, func(s step) bool {
		return slices.Contains(ops, s.op) || s.op == opRepeat && s.elem.uses(ops...)
	})
}

func repeat(elem *layout, size, count int) *layout {
	width := Variable
	if elem.width != Variable {
		width = elem.width * count
	}
	return &layout{[]step{{op: opRepeat, size: size, width: width, count: count, elem: elem}}, width}
}

func concat(fields []field) *layout {
	l := new(layout)
	for _, f := range fields {
		if f.flat == nil {
			return nil
		}
		for _, s := range f.flat.steps {
			s.offset += f.offset
			l.steps = append(l.steps, s)
		}
		if l.width == Variable || f.flat.width == Variable {
			l.width = Variable
		} else {
			l.width += f.flat.width
		}
	}
	return l
}
