package codec

import (
	"crypto/sha256"
	"fmt"
	"reflect"
	"slices"
)

// A Fingerprint identifies an encoding. It covers a type's structure, with the
// names and order of its fields, but not the names of types. Of a type that
// encodes itself it covers the name and the exported structure. It is the same
// on every platform.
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
	named []*plan        // the recursive plans met so far, which are referred to by number
	shown []reflect.Type // likewise the defined types that outline has met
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
	case formProxy:
		if p.legacy != nil {
			d.describe(p.legacy) // so that what release 1 stored is still found
		} else {
			d.printf("proxy(%v)", p.proxy.of)
		}
		return
	case formTime:
		d.printf("time")
	case formAny:
		d.printf("any")
	case formMethods:
		d.printf("%s(%s.%s)", p.methods.name, p.typ.PkgPath(), p.typ.Name())
		d.outline(p.typ)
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

// outline describes the exported structure of a type that encodes itself. If a
// method passes its receiver to encoding/json, gob or binary, changing a field
// changes the encoding although the method is untouched, so the fingerprint must
// change too. Unexported fields are left out, as they vary between Go releases.
func (d *describer) outline(t reflect.Type) {
	switch k := t.Kind(); {
	case t.PkgPath() == "net/url" && t.Name() == "URL":
		d.printf("url") // it gains fields from release to release, and keeps its encoding
		return
	case k != reflect.Array && k != reflect.Slice && k != reflect.Pointer && k != reflect.Map && k != reflect.Struct:
		d.printf("%v", k)
		return
	case slices.Contains(d.shown, t):
		d.printf("@%d", slices.Index(d.shown, t))
		return
	case t.Name() != "":
		d.printf("@%d=", len(d.shown))
		d.shown = append(d.shown, t)
	}
	switch t.Kind() {
	case reflect.Array:
		d.printf("[%d]", t.Len())
	case reflect.Slice:
		d.printf("[]")
	case reflect.Pointer:
		d.printf("*")
	case reflect.Map:
		d.printf("map[")
		d.outline(t.Key())
		d.printf("]")
	default:
		d.printf("{")
		for f := range t.Fields() {
			if (f.IsExported() || f.Anonymous) && !optsOut(f) {
				d.printf("%s ", f.Name)
				d.outline(f.Type)
				d.printf(";")
			}
		}
		d.printf("}")
		return
	}
	d.outline(t.Elem())
}
