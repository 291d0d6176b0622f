// Package errs holds the sentinel errors that several larder packages export,
// and the wrapper that says where an error arose.
package errs

import (
	"errors"
	"fmt"
	"io/fs"
	"strconv"
)

// The packages export these values themselves, so that an error from a shared
// internal package matches each package's sentinel.
var (
	NotFound = Sentinel("not found", fs.ErrNotExist)
	Invalid  = Sentinel("invalid argument", fs.ErrInvalid)
	Closed   = Sentinel("already closed", fs.ErrClosed)
	Corrupt  = Sentinel("damaged data")
	TooLarge = Sentinel("too large")
)

type sentinel struct {
	text string
	also []error
}

// Sentinel returns a new error for which [errors.Is] also matches each of also.
func Sentinel(text string, also ...error) error { return &sentinel{text, also} }

func (s *sentinel) Error() string { return s.text }

func (s *sentinel) Is(target error) bool {
	for _, err := range s.also {
		if errors.Is(err, target) {
			return true
		}
	}
	return false
}

// Because returns kind with its cause spelled out, as in
// "invalid argument: Options.MaxBytes is negative". The format may use %w.
func Because(kind error, format string, args ...any) error {
	return fmt.Errorf("%w: %w", kind, fmt.Errorf(format, args...))
}

// maxSubject is how much of a key or path a message shows.
const maxSubject = 256

// opError formats lazily, since most misses are tested and never printed.
type opError struct {
	pkg, op, subject string
	err              error
}

// Wrap returns err as `pkg: op "subject": err`, or nil if err is nil. The
// subject, a key or a path, is quoted and shortened, or left out if empty.
func Wrap(pkg, op, subject string, err error) error {
	if err == nil {
		return nil
	}
	return &opError{pkg, op, subject, err}
}

func (e *opError) Unwrap() error { return e.err }

func (e *opError) Error() string {
	where := e.pkg + ": " + e.op
	switch {
	case len(e.subject) > maxSubject:
		where += " " + strconv.Quote(e.subject[:maxSubject]) + "..."
	case e.subject != "":
		where += " " + strconv.Quote(e.subject)
	}
	return where + ": " + e.err.Error()
}
