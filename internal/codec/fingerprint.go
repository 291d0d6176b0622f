package codec

import (
	"crypto/sha256"
	"fmt"
	"slices"
)

// A Fingerprint identifies an encoding. It covers a type's structure, with the
// names and order of its fields, but not the names of types, except for those
// that encode themselves. It is the same on every platform.
type Fingerprint [16]byte

// Combine returns the fingerprint of a sequence, such as a key and a value.
func Combine(parts ...Fingerprint) Fingerprint {
	var all []byte
	for _, p := range parts {
		all = append(all, p[:]...)
	}
	return digest(all)
}

func digest(data []byte) Fingerprint {
	sum := sha256.Sum256(data)
	return Fingerprint(sum[:len(Fingerprint{})])
}

// describe returns the text whose digest is the fingerprint.
func describe(p *plan, r role) []byte {
	d := describer{text: []byte(r + " ")}
	d.describe(p)
	return d.text
}

type describer struct {
	text  []byte
	named []*plan // the recursive plans met so far, which are referred to by number
}

func (d *describer) printf(format string, args ...any) {
	d.text = fmt.Appendf(d.text, format, args...)
}

func (d *describer) describe(p *plan) {
	if p.recursive {
		if i := slices.Index(d.named, p); i >= 0 {
			d.printf("#%d", i)
			return
		}
		d.printf("#%d=", len(d.named))
		d.named = append(d.named, p)
	}
	switch p.form {
	case formTime:
		d.printf("time")
	case formAny:
		d.printf("any")
	case formMethods:
		d.printf("%s(%s.%s)", p.methods.name, p.typ.PkgPath(), p.typ.Name())
	case formArray:
		d.printf("[%d]", p.typ.Len())
	case formSlice, formBytes:
		d.printf("[]")
	case formPointer:
		d.printf("*")
	case formMap:
		d.printf("map[")
		d.describe(p.key)
		d.printf("]")
	case formStruct:
		d.printf("{")
		for _, f := range p.fields {
			d.printf("%s ", f.name)
			d.describe(f.plan)
			d.printf(";")
		}
		d.printf("}")
	default:
		d.printf("%v", p.typ.Kind())
	}
	if p.elem != nil {
		d.describe(p.elem)
	}
}
