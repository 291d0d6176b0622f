package expiry

import (
	"time"

	"github.com/larder/larder/memcache/internal/entry"
)

// The clock reads start when the process does. That leaves 146 years on either
// side, so times stay positive in a testing/synctest bubble, whose clock starts in
// 2000, and a cache may be used inside bubbles and outside them by turns.
const start = 1 << 62

var epoch = time.Now()

// Now returns the time in nanoseconds, by the monotonic clock.
func Now() int64 { return start + min(int64(time.Since(epoch)), start-2) }

// Time converts a reading of the clock, and gives the zero Time for [entry.Never].
func Time(at int64) time.Time {
	if at == entry.Never {
		return time.Time{}
	}
	t, then := reference()
	return t.Add(time.Duration(at - then))
}

// At is the inverse of [Time].
func At(t time.Time) int64 {
	if t.IsZero() {
		return entry.Never
	}
	ref, then := reference()
	return entry.After(then, max(int64(t.Sub(ref)), -then))
}

// reference returns one moment as a Time and by the clock. It is the epoch, so that
// conversions undo each other exactly, unless the wall clock has since been set or
// the machine has slept.
func reference() (time.Time, int64) {
	now := time.Now()
	elapsed := now.Sub(epoch)
	drift := now.Round(0).Sub(epoch) - elapsed
	if drift.Abs() < 10*time.Millisecond && !inBubble(now) {
		return epoch, start
	}
	return now, start + int64(elapsed)
}

// inBubble tells from a result of time.Now whether the caller is in a
// testing/synctest bubble, where times have no monotonic reading.
func inBubble(now time.Time) bool { return now == now.Round(0) } //nolint:staticcheck // Equal ignores that reading

// An alarm calls a function, on a goroutine of its own, at the earliest time that
// it was asked to.
type alarm struct {
	ring  func()
	timer *time.Timer
	at    int64 // zero if it is not set
	fake  bool  // the timer was made in a bubble
}

// setBy has the alarm ring no later than at.
func (a *alarm) setBy(at, now int64) {
	// A timer dies with its bubble, and one bubble cannot be told from the next.
	// So in and after a bubble, the timer is always made anew.
	sameClock := !a.fake && now >= start
	if a.at != 0 {
		if a.at <= at && sameClock {
			return
		}
		at = min(at, a.at)
	}
	if a.timer != nil && sameClock {
		a.timer.Reset(time.Duration(at - now))
	} else {
		a.stop()
		a.timer, a.fake = time.AfterFunc(time.Duration(at-now), a.ring), inBubble(time.Now())
	}
	a.at = at
}

func (a *alarm) stop() {
	// It is a fatal error to stop a bubble's timer from outside.
	if a.timer != nil && (!a.fake || inBubble(time.Now())) {
		a.timer.Stop()
	}
	a.timer, a.at, a.fake = nil, 0, false
}
