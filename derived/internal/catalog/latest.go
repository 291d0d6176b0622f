package catalog

import (
	"bytes"
	"slices"
)

// Latest returns the last saved of the current objects that have this name and at least these
// attributes, or nil. If before is not zero, only objects saved before that one count.
func (v *View) Latest(name string, attrs map[string]string, before ID) *Entry {
	narrowest := nameGroup(name)
	for k, value := range attrs {
		if g := attrGroup(name, k, value); v.count(g) < v.count(narrowest) {
			narrowest = g
		}
	}
	newestFirst := func(a, b ID) int { return bytes.Compare(b[:], a[:]) }
	for _, id := range slices.SortedFunc(v.queue(narrowest), newestFirst) {
		if before != (ID{}) && newestFirst(id, before) <= 0 {
			continue
		}
		if e := v.Object(id); e != nil && e.status == current && HasAttrs(e.Attrs, attrs) {
			return e
		}
	}
	return nil
}

// HasAttrs reports whether all holds each attribute of some.
func HasAttrs(all, some map[string]string) bool {
	for k, want := range some {
		if got, ok := all[k]; !ok || got != want {
			return false
		}
	}
	return true
}
