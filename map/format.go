package sortedmap

import (
	"fmt"
	"iter"
	"log/slog"
	"reflect"
)

// Format prints m as package fmt prints a built-in map, such as map[a:1 b:2]. The
// verb and its flags apply to each key and value.
func (m Map[K, V]) Format(f fmt.State, verb rune) { format(f, verb, reflect.TypeOf(m), m.boxed()) }

func format(f fmt.State, verb rune, typ reflect.Type, entries iter.Seq2[any, any]) {
	opening, between, closing, arrayOpening := "map[", " ", "]", "["
	if verb == 'v' && f.Flag('#') {
		opening, between, closing, arrayOpening = typ.String()+"{", ", ", "}", "[1]interface {}{"
	}
	directive := fmt.FormatString(f, verb)
	// Inside an array, as inside a map, fmt prints a pointer as an address. On its
	// own it would be followed, and a cycle would never end.
	nested := func(x any) string {
		text := fmt.Sprintf(directive, [1]any{x})
		return text[len(arrayOpening) : len(text)-1]
	}
	before := ""
	fmt.Fprint(f, opening)
	for key, value := range entries {
		fmt.Fprint(f, before+nested(key)+":"+nested(value))
		before = between
	}
	fmt.Fprint(f, closing)
}

// LogValue returns the entries as a group for package slog, each named as
// [fmt.Sprint] prints its key.
func (m *Map[K, V]) LogValue() slog.Value {
	if m == nil {
		return slog.AnyValue(nil)
	}
	return logGroup(m.boxed())
}

func logGroup(entries iter.Seq2[any, any]) slog.Value {
	var attrs []slog.Attr
	for key, value := range entries {
		attrs = append(attrs, slog.Any(fmt.Sprint(key), value))
	}
	if attrs == nil {
		return slog.AnyValue(map[string]any{}) // an empty group would not be shown at all
	}
	return slog.GroupValue(attrs...)
}
