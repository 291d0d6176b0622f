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
	opening, between, closing := "map[", " ", "]"
	if verb == 'v' && f.Flag('#') {
		opening, between, closing = typ.String()+"{", ", ", "}"
	}
	directive := fmt.FormatString(f, verb)
	entry, before := "%s"+directive+":"+directive, ""
	fmt.Fprint(f, opening)
	for key, value := range entries {
		fmt.Fprintf(f, entry, before, key, value)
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
