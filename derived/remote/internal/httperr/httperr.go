// Package httperr marks the errors of stores that speak HTTP, so that the cache
// knows which are worth another try. derived.Remote documents the marks.
package httperr

import (
	"crypto/tls"
	"errors"
	"io/fs"
	"net"
	"net/http"
	"strconv"
	"strings"
	"time"
)

// ForStatus marks err, which reports an answer with that status and header.
func ForStatus(err error, status int, header http.Header) error {
	wait, told := retryAfter(header)
	switch {
	case status == http.StatusTooManyRequests, told && status == http.StatusServiceUnavailable:
		return throttled{err, wait}
	case status == http.StatusUnauthorized, status == http.StatusForbidden, status == http.StatusProxyAuthRequired:
		return refused{err, fs.ErrPermission}
	case status == http.StatusRequestTimeout, status == http.StatusLocked, status == http.StatusTooEarly:
		return err
	case status < http.StatusInternalServerError, status == http.StatusNotImplemented,
		status == http.StatusHTTPVersionNotSupported, status == http.StatusInsufficientStorage:
		return refused{err, fs.ErrInvalid}
	}
	return err
}

// Throttled marks err as a request to slow down, whatever its status.
func Throttled(err error, header http.Header) error {
	wait, _ := retryAfter(header)
	return throttled{err, wait}
}

// Unreachable marks err as the reason why no request could be made.
func Unreachable(err error) error { return unreachable{err} }

// IsUnreachable reports whether an error of net/http says that it got no connection.
func IsUnreachable(err error) bool {
	op, ok := errors.AsType[*net.OpError](err)
	if ok && (op.Op == "dial" || op.Op == "proxyconnect" || op.Op == "remote error") { // the last is a TLS alert
		return true
	}
	return errors.As(err, new(*tls.CertificateVerificationError)) || errors.Is(err, http.ErrSchemeMismatch)
}

// retryAfter reads a number of seconds or a date. A date is compared with the
// server's own clock, if the header has that.
func retryAfter(header http.Header) (wait time.Duration, ok bool) {
	value := strings.TrimSpace(header.Get("Retry-After"))
	if seconds, err := strconv.ParseUint(value, 10, 32); err == nil || errors.Is(err, strconv.ErrRange) {
		return time.Duration(seconds) * time.Second, true
	}
	until, err := http.ParseTime(value)
	if err != nil {
		return 0, false
	}
	now, err := http.ParseTime(header.Get("Date"))
	if err != nil {
		now = time.Now()
	}
	return max(until.Sub(now), 0), true
}

type throttled struct {
	error
	wait time.Duration
}

func (e throttled) Unwrap() error             { return e.error }
func (e throttled) RetryAfter() time.Duration { return e.wait }

type refused struct {
	error
	kind error
}

func (e refused) Unwrap() []error { return []error{e.error, e.kind} }

type unreachable struct{ error }

func (e unreachable) Unwrap() error     { return e.error }
func (e unreachable) Unreachable() bool { return true }
