package sortedmap

import (
	"encoding/json"
	"errors"
	"reflect"
)

// Encoded holds a T that is stored through the encoding E. It brings an encoding
// for a type that the program does not own, such as a protobuf message:
//
//	type user = sortedmap.Encoded[*pb.User, protoEncoding]
//
// It serves alike in a [Map], a metacache.Cache, an lrudisk.Typed and a
// derived.Typed: as the value, as the key, or as a field of either.
//
// Stored data is tied to the names of T and E and to the exported fields of T, so
// rename E when what it writes changes. As a key it sorts by its marshaled bytes,
// and equal keys must marshal equally.
type Encoded[T any, E Encoding[T]] struct {
	Value T
}

// An Encoding turns a T into bytes and back. Its methods are called on its zero
// value, so it is usually an empty struct, and from any goroutine. They never see
// a nil pointer or interface, which [Encoded] stores by itself.
type Encoding[T any] interface {
	Marshal(value T) ([]byte, error)
	Unmarshal(data []byte) (T, error)
}

// The first byte of a marshaled Encoded.
const (
	encodedNil   = 0
	encodedValue = 1 // the bytes of the Encoding follow
)

// MarshalBinary implements [encoding.BinaryMarshaler] through E.
func (e Encoded[T, E]) MarshalBinary() ([]byte, error) {
	v := reflect.ValueOf(&e.Value).Elem()
	if (v.Kind() == reflect.Pointer || v.Kind() == reflect.Interface) && v.IsNil() {
		return []byte{encodedNil}, nil
	}
	var encoding E
	data, err := encoding.Marshal(e.Value)
	if err != nil {
		return nil, err
	}
	return append([]byte{encodedValue}, data...), nil
}

// UnmarshalBinary implements [encoding.BinaryUnmarshaler] through E.
func (e *Encoded[T, E]) UnmarshalBinary(data []byte) (err error) {
	switch {
	case len(data) == 1 && data[0] == encodedNil:
		*e = Encoded[T, E]{}
	case len(data) > 0 && data[0] == encodedValue:
		var encoding E
		e.Value, err = encoding.Unmarshal(data[1:])
	default:
		err = errors.New("not the bytes of an Encoded")
	}
	return err
}

// JSON is the [Encoding] of a T by package encoding/json. What that leaves out,
// such as an unexported field, is not stored.
type JSON[T any] struct{}

// Marshal returns value as JSON. It finds methods with a pointer receiver too.
func (JSON[T]) Marshal(value T) ([]byte, error) { return json.Marshal(&value) }

// Unmarshal returns the T that data describes.
func (JSON[T]) Unmarshal(data []byte) (value T, err error) {
	err = json.Unmarshal(data, &value)
	return value, err
}
