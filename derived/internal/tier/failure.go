package tier

import (
	"context"
	"errors"
	"io/fs"
	"time"

	"github.com/larder/larder/internal/errs"
)

var (
	errStalled = errors.New("the remote is silent or too slow for its time-out (RemoteTimeout, -remote-timeout)")
	errAbsent  = errors.New("the remote does not have it")
	errBug     = errors.New("the Remote is faulty")
)

// A callError is the failure of a call to the remote, as opposed to trouble on
// this machine or with what the remote sent.
type callError struct{ error }

func (e callError) Unwrap() error { return e.error }

// A lostContact is the failure to reach a remote that has answered before, and so is probably restarting.
type lostContact struct{ error }

func (e lostContact) Unwrap() error { return e.error }

// A failure is a kind of error, by what is to be done about it.
type failure int

const (
	final       failure = iota // trying again would not help
	transient                  // a reset, a 5xx, or an error of unknown kind
	throttled                  // the store asks for fewer requests
	stalled                    // no answer or no progress in time
	unreachable                // no connection or no credentials, and there has never been an answer
)

// classify reads the marks that derived.Remote documents. If the store has said
// how long to wait, that is returned too.
func classify(err error) (kind failure, wait time.Duration) {
	var busy interface{ RetryAfter() time.Duration }
	var away interface{ Unreachable() bool }
	switch {
	case !errors.As(err, new(callError)):
		return final, 0
	case errors.Is(err, errStalled):
		return stalled, 0
	case errors.As(err, &busy):
		return throttled, min(max(busy.RetryAfter(), 0), maxCooldown)
	case errors.As(err, &away) && away.Unreachable() && !errors.As(err, new(lostContact)):
		return unreachable, 0
	case errors.Is(err, fs.ErrPermission), errors.Is(err, fs.ErrInvalid), errors.Is(err, errs.TooLarge),
		errors.Is(err, errAbsent), errors.Is(err, errBug):
		return final, 0
	}
	return transient, 0
}

const (
	firstPause = 50 * time.Millisecond
	maxPause   = time.Second

	// Somebody is waiting for a read, so it gets few tries and little time.
	readTries    = 3
	readThrottle = 3 * time.Second
)

// These say how long quick failures are tried again, beyond the first readTries.
const (
	briefly   time.Duration = 0
	patiently               = 1250 * time.Millisecond // outlasts the restart of a proxy
)

// mayPass reports whether err is a fault of the remote that may not last.
func mayPass(err error) bool {
	kind, _ := classify(err)
	return kind != final
}

// pauseAfter returns how long to wait after that many failures in a row.
func pauseAfter(failures int) time.Duration {
	return min(firstPause<<min(max(failures-1, 0), 8), maxPause)
}

// retry calls try until it succeeds, or for a short time if its failures may pass.
func retry(ctx context.Context, patience time.Duration, try func() error) error {
	start := time.Now()
	for tries := 1; ; tries++ {
		err := try()
		kind, asked := classify(err)
		wait, left := max(asked, pauseAfter(tries)), patience-time.Since(start)
		switch {
		case kind == throttled && time.Since(start)+wait <= readThrottle:
		case kind == transient && tries < readTries:
		case kind == transient && left > 0:
			wait = min(wait, left)
		default:
			return err
		}
		if !sleep(ctx, wait) {
			return err
		}
	}
}

// sleep reports whether d passed before ctx ended.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
