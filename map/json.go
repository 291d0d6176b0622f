package sortedmap

import (
	"bytes"
	"encoding"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"reflect"
	"runtime"
	"strconv"
	"sync/atomic"

	"github.com/larder/larder/internal/codec"
	"github.com/larder/larder/internal/errs"
)

// MarshalJSON returns m as a JSON object with its members in key order. As for a
// built-in map, K must be a string or integer type or an [encoding.TextMarshaler].
// Any other gives [ErrType], and a cycle through m gives [ErrTooLarge].
//
// The receiver is a value so that a Map is also encoded as a field of a struct.
func (m Map[K, V]) MarshalJSON() ([]byte, error) {
	return encodeObject(reflect.TypeFor[K](), m.boxed())
}

// Package json cannot see a cycle that passes through a MarshalJSON method, and
// would overflow the stack. So the calls in progress are counted, and when there
// are many, the depth of the stack tells a cycle from a crowd of goroutines.
var (
	encodingNow atomic.Int64
	errCycle    = wrap("marshal JSON", errs.Because(ErrTooLarge, "cyclic, or nested too deep"))
)

func stackIsDeep() bool {
	const frames = 20_000 // about ten for each Map within a Map
	return runtime.Callers(frames, make([]uintptr, 1)) > 0
}

func encodeObject(keyType reflect.Type, entries iter.Seq2[any, any]) ([]byte, error) {
	if !isStringOrInteger(keyType) && !keyType.Implements(textMarshaler) {
		return nil, wrap("marshal JSON", notJSONKey(keyType))
	}
	calls := encodingNow.Add(1)
	defer encodingNow.Add(-1)
	if calls%256 == 0 && stackIsDeep() {
		return nil, errCycle
	}
	var buf bytes.Buffer
	out := json.NewEncoder(&buf)
	out.SetEscapeHTML(false) // the caller's encoder does that, if it is set to
	encode := func(before byte, x any) error {
		buf.WriteByte(before)
		err := out.Encode(x)
		buf.Truncate(buf.Len() - 1) // Encode ends with a newline
		return err
	}
	before := byte('{')
	for key, value := range entries {
		name, err := memberName(key)
		if err == nil {
			err = encode(before, name)
		}
		if err == nil {
			err = encode(':', value)
		}
		if errors.Is(err, errCycle) {
			return nil, errCycle // and not a message that names every level
		}
		if err != nil {
			return nil, wrapKey("marshal JSON", key, err)
		}
		before = ','
	}
	if buf.Len() == 0 {
		buf.WriteByte('{')
	}
	return append(buf.Bytes(), '}'), nil
}

// UnmarshalJSON sets the members of a JSON object in m. As for a built-in map,
// other entries stay, and K must be a string or integer type or have an
// UnmarshalText method. Any other gives [ErrType]. After null or an error, m is
// unchanged.
func (m *Map[K, V]) UnmarshalJSON(data []byte) error {
	entries, err := decodeObject[K, V](data)
	if err != nil {
		return wrap("unmarshal JSON", err)
	}
	for _, e := range entries {
		m.Set(e.Key, e.Value)
	}
	return nil
}

func decodeObject[K, V any](data []byte) (entries []Entry[K, V], err error) {
	if !json.Valid(data) {
		return nil, json.Unmarshal(data, new(any)) // which says what is wrong
	}
	in := json.NewDecoder(bytes.NewReader(data))
	first, err := in.Token()
	switch t := reflect.TypeFor[K](); {
	case err != nil || first == nil:
		return nil, err
	case first != json.Delim('{'):
		return nil, &json.UnmarshalTypeError{Value: jsonKind(first), Type: reflect.TypeFor[Map[K, V]]()}
	case !isStringOrInteger(t) && !t.Implements(textUnmarshaler) && !reflect.PointerTo(t).Implements(textUnmarshaler):
		return nil, notJSONKey(t)
	}
	keys, err := codec.NewKey[K]()
	if err != nil {
		return nil, err
	}
	for in.More() {
		token, err := in.Token()
		name, _ := token.(string)
		var e Entry[K, V]
		if err == nil {
			err = parseMemberName(reflect.ValueOf(&e.Key).Elem(), name)
		}
		if err == nil {
			_, err = keys.String(e.Key) // Set would panic
		}
		if err == nil {
			err = in.Decode(&e.Value)
		}
		if err != nil {
			return nil, fmt.Errorf("member %.256q: %w", name, err)
		}
		entries = append(entries, e)
	}
	return entries, nil
}

// jsonKind names the value that begins with this token, which is no object.
func jsonKind(first json.Token) string {
	switch first.(type) {
	case json.Delim:
		return "array"
	case bool:
		return "bool"
	case string:
		return "string"
	}
	return "number"
}

var (
	textMarshaler   = reflect.TypeFor[encoding.TextMarshaler]()
	textUnmarshaler = reflect.TypeFor[encoding.TextUnmarshaler]()
)

func isStringOrInteger(t reflect.Type) bool {
	return t.Kind() == reflect.String || reflect.Int <= t.Kind() && t.Kind() <= reflect.Uintptr
}

func notJSONKey(t reflect.Type) error {
	return errs.Because(ErrType, "a %v cannot name a member of a JSON object: %w", t, &json.UnsupportedTypeError{Type: t})
}

// memberName follows encoding/json, which prefers a string's content to its MarshalText.
func memberName(key any) (string, error) {
	v := reflect.ValueOf(key)
	marshaler, ok := key.(encoding.TextMarshaler)
	switch {
	case v.Kind() == reflect.String:
		return v.String(), nil
	case v.Kind() == reflect.Pointer && v.IsNil():
		return "", nil
	case ok:
		text, err := marshaler.MarshalText()
		return string(text), err
	case v.CanInt():
		return strconv.FormatInt(v.Int(), 10), nil
	}
	return strconv.FormatUint(v.Uint(), 10), nil
}

// parseMemberName sets the key v. It follows encoding/json, which prefers UnmarshalText even for a string.
func parseMemberName(v reflect.Value, name string) (err error) {
	if v.Kind() == reflect.Pointer {
		if name == "" {
			return nil
		}
		v.Set(reflect.New(v.Type().Elem()))
		v = v.Elem()
	}
	unmarshaler, ok := v.Addr().Interface().(encoding.TextUnmarshaler)
	switch {
	case ok:
		err = unmarshaler.UnmarshalText([]byte(name))
	case v.Kind() == reflect.String:
		v.SetString(name)
	case v.CanInt():
		var n int64
		n, err = strconv.ParseInt(name, 10, v.Type().Bits())
		v.SetInt(n)
	default:
		var n uint64
		n, err = strconv.ParseUint(name, 10, v.Type().Bits())
		v.SetUint(n)
	}
	return err
}
