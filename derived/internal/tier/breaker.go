package tier

import (
	"sync"
	"time"
)

const (
	maxFailures = 5 // quick failures in a row that start a rest

	// A rest lasts restFactor times as long as the failure took, so trying a
	// dead remote again costs a twentieth of the time at most.
	restFactor = 20
	minRest    = 10 * time.Second
	maxRest    = 100 * time.Second
)

// A breaker is a circuit breaker: it leaves a failing remote alone for a time,
// called a rest. Then it admits one attempt, whose success closes the circuit
// and whose failure starts another rest.
type breaker struct {
	direction string    // "reads" or "writes"
	loadNote  sync.Once // loads a rest that another process began

	mu       sync.Mutex
	failures int
	rests    int       // how many have begun
	until    time.Time // the end of the rest; zero when all is well
}

// An attempt is a fetch or upload that a breaker admitted.
type attempt struct {
	start time.Time
	rests int // an attempt that began before the latest rest does not affect the breaker
}

func (a attempt) took() time.Duration { return time.Since(a.start) }

// endOfRest returns when the rest ends that a earns by failing now.
func (a attempt) endOfRest() time.Time {
	return time.Now().Add(min(max(restFactor*a.took(), minRest), maxRest))
}

func (b *breaker) admit() (attempt, bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	now := time.Now()
	if !b.until.IsZero() {
		if now.Before(b.until) {
			return attempt{}, false
		}
		b.until = now.Add(minRest) // keeps the others out while this one tries
	}
	return attempt{now, b.rests}, true
}

func (b *breaker) succeed(a attempt) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if a.rests == b.rests {
		b.failures, b.until = 0, time.Time{}
	}
}

// fail notes a failure. If that starts a rest, it returns the rest's end. A
// stall always does: it takes too long to repeat.
func (b *breaker) fail(a attempt, stalled bool) (until time.Time, resting bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if a.rests != b.rests {
		return until, false
	}
	b.failures++
	if b.failures < maxFailures && !stalled {
		return until, false
	}
	b.restLocked(a.endOfRest())
	return b.until, true
}

func (b *breaker) rest(until time.Time) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.restLocked(until)
}

func (b *breaker) restLocked(until time.Time) {
	b.failures, b.until = maxFailures, until
	b.rests++
}
