// Package check holds the assertions that the project's tests share. Each ends
// the test at the first failure.
//
//	c := check.Must(lrudisk.Open(dir, opts))
//	check.Equal(t, "Len", c.Len(), 0)
//	check.OK(t, c.Close())
//	check.Is(t, c.Flush(), lrudisk.ErrClosed)
package check

import (
	"errors"
	"reflect"

	"github.com/google/go-cmp/cmp"
)

// T is what the assertions need of a *testing.T, a *testing.B or a *rapid.T.
type T interface {
	Helper()
	Fatalf(format string, args ...any)
}

// OK fails the test unless err is nil.
func OK(t T, err error) {
	if err != nil {
		t.Helper()
		t.Fatalf("%v", err)
	}
}

// Is fails the test unless [errors.Is] matches err with each of the targets.
func Is(t T, err, target error, more ...error) {
	for _, want := range append([]error{target}, more...) {
		if !errors.Is(err, want) {
			t.Helper()
			t.Fatalf("got error %v, want %v", err, want)
		}
	}
}

// Equal fails the test unless got and want are equal, unexported fields
// included. The message begins with what.
func Equal[V any](t T, what string, got, want V, opts ...cmp.Option) {
	if len(opts) == 0 && reflect.DeepEqual(got, want) {
		return // many times as fast as cmp, which model tests notice
	}
	everyField := cmp.Exporter(func(reflect.Type) bool { return true })
	if diff := cmp.Diff(want, got, everyField, cmp.Options(opts)); diff != "" {
		t.Helper()
		t.Fatalf("%s (-want +got):\n%.2000s", what, diff)
	}
}

// Must returns v, and panics unless err is nil. It takes no T, so that it can
// wrap a call with two results.
func Must[V any](v V, err error) V {
	if err != nil {
		panic(err)
	}
	return v
}
