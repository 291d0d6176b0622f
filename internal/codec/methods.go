package codec

import (
	"bytes"
	"encoding"
	"fmt"
	"reflect"

	"github.com/larder/larder/internal/errs"
)

// methods is a pair of interfaces through which a type encodes itself.
type methods struct {
	name                   string // part of the fingerprint
	marshaler, unmarshaler reflect.Type
	marshal                func(ptr any) ([]byte, error)
	unmarshal              func(ptr any, data []byte) error
}

func newMethods[M, U any](name string, marshal func(M) ([]byte, error), unmarshal func(U, []byte) error) *methods {
	return &methods{
		name, reflect.TypeFor[M](), reflect.TypeFor[U](),
		func(ptr any) ([]byte, error) { return marshal(ptr.(M)) },
		func(ptr any, data []byte) error { return unmarshal(ptr.(U), data) },
	}
}

// gobEncoder and gobDecoder are declared here so that encoding/gob is not linked.
type (
	gobEncoder interface{ GobEncode() ([]byte, error) }
	gobDecoder interface{ GobDecode([]byte) error }
)

var (
	streamMethods  = newMethods("msgpack", encodeStream, decodeStream)
	msgpackMethods = newMethods("msgpack", marshalMsgpack, unmarshalMsgpack)
	binaryMethods  = newMethods("binary", encoding.BinaryMarshaler.MarshalBinary, encoding.BinaryUnmarshaler.UnmarshalBinary)
	gobMethods     = newMethods("gob", gobEncoder.GobEncode, gobDecoder.GobDecode)
	textMethods    = newMethods("text", encoding.TextMarshaler.MarshalText, encoding.TextUnmarshaler.UnmarshalText)
)

// preferredMethods returns the methods that encode t whatever its structure.
func preferredMethods(t reflect.Type, r role) *methods {
	if t == timeType {
		return nil
	}
	if r == asValue {
		// msgpackMethods are called through the library, which would call a stream
		// method instead even if the type has only one of that pair.
		if ptr := reflect.PointerTo(t); ptr.Implements(streamMethods.marshaler) || ptr.Implements(streamMethods.unmarshaler) {
			return findMethods(t, streamMethods, binaryMethods)
		}
		return findMethods(t, msgpackMethods, binaryMethods)
	}
	// As keys, numbers, strings and byte arrays keep their natural order.
	switch k := t.Kind(); {
	case k <= reflect.Float64, k == reflect.String, k == reflect.Array && t.Elem().Kind() == reflect.Uint8:
		return nil
	}
	return findMethods(t, binaryMethods)
}

// fallbackMethods returns the methods that encode t if its structure cannot be
// stored. Text comes last: it is often lossy, as for a big.Float or an enum.
func fallbackMethods(t reflect.Type, r role) *methods {
	if r == asKey {
		return nil
	}
	return findMethods(t, gobMethods, textMethods)
}

func findMethods(t reflect.Type, candidates ...*methods) *methods {
	ptr := reflect.PointerTo(t)
	for _, m := range candidates {
		if ptr.Implements(m.marshaler) && ptr.Implements(m.unmarshaler) && !embeds(t, m.marshaler) {
			return m
		}
	}
	return nil
}

// embeds reports whether t may have iface's method from an embedded field. Such
// a method would silently drop the other fields, and reflection cannot tell it
// from one that t declares.
func embeds(t, iface reflect.Type) bool {
	if t.Kind() != reflect.Struct {
		return false
	}
	for f := range t.Fields() {
		if f.Anonymous && (f.Type.Implements(iface) || reflect.PointerTo(f.Type).Implements(iface)) {
			return true
		}
	}
	return false
}

// encode calls the marshaling method of v, which is addressable.
func (m *methods) encode(v reflect.Value) ([]byte, error) {
	data, err := m.marshal(v.Addr().Interface())
	if err != nil {
		return nil, fmt.Errorf("marshal %v: %w", v.Type(), err)
	}
	return data, nil
}

// decode gives v a copy of data, since a careless method might keep it.
func (m *methods) decode(v reflect.Value, data []byte) error {
	err := m.unmarshal(v.Addr().Interface(), bytes.Clone(data))
	if err == nil {
		return nil
	}
	// Some types, such as x509.OID, write nothing for their zero value and then refuse that.
	if len(data) == 0 && m.writesNothingForZero(v) {
		return nil
	}
	return errs.Because(ErrCorrupt, "unmarshal %v: %w", v.Type(), err)
}

// writesNothingForZero makes v zero, and reports whether it then marshals to no bytes.
func (m *methods) writesNothingForZero(v reflect.Value) bool {
	var panicked error
	defer catch(&panicked)
	v.SetZero()
	data, err := m.encode(v)
	return err == nil && len(data) == 0
}
