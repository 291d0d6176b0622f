package sortedmap

import (
	"fmt"
	"log/slog"
)

// Format prints m as package fmt prints a built-in map, such as map[a:1 b:2]. The
// verb and its flags apply to each key and value.
func (m Map[K, V]) Format(f fmt.State, verb rune) {
	opening, between, closing := "map[", " ", "]"
	if verb == 'v' && f.Flag('#') {
		opening, between, closing = fmt.Sprintf("%T{", m), ", ", "}"
	}
	directive := fmt.FormatString(f, verb)
	entry, before := "%s"+directive+":"+directive, ""
	fmt.Fprint(f, opening)
	for key, value := range m.All() {
		fmt.Fprintf(f, entry, before, key, value)
		before = between
	}
	fmt.Fprint(f, closing)
}

// LogValue returns the entries as a group for package slog, each named as
// [fmt.Sprint] prints its key.
func (m *Map[K, V]) LogValue() slog.Value {
	switch {
	case m == nil:
		return slog.AnyValue(nil)
	case m.Len() == 0:
		return slog.AnyValue(map[string]any{}) // an empty group would not be shown at all
	}
	attrs := make([]slog.Attr, 0, m.Len())
	for key, value := range m.All() {
		attrs = append(attrs, slog.Any(fmt.Sprint(key), value))
	}
	return slog.GroupValue(attrs...)
}
