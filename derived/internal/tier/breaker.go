package tier

import (
	"sync"
	"time"
)

const (
	maxFailures = 5 // failures in a row that start a rest

	// A rest lasts restFactor times as long as the failure took, so trying a
	// dead remote again costs a twentieth of the time at most.
	restFactor = 20
	minRest    = 10 * time.Second
	maxRest    = 100 * time.Second
)

// A breaker is a circuit breaker for fetches: it leaves a failing remote alone
// for a time, called a rest. Then it admits one attempt, whose success closes
// the circuit and whose failure starts another rest.
type breaker struct {
	mu       sync.Mutex
	failures int
	failed   time.Time // when the last of them was counted
	rests    int       // how many have begun
	until    time.Time // the end of the rest; zero when all is well
}

// An attempt is a fetch that a breaker admitted.
type attempt struct {
	start   time.Time
	rests   int  // an attempt that began before the latest rest does not affect the breaker
	isTrial bool // it follows a rest
}

func (b *breaker) admit() (attempt, bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	a := attempt{time.Now(), b.rests, !b.until.IsZero()}
	if a.isTrial {
		if a.start.Before(b.until) {
			return attempt{}, false
		}
		b.until = a.start.Add(minRest) // keeps the others out while this one tries
	}
	return a, true
}

func (b *breaker) succeed(a attempt) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if a.rests == b.rests {
		b.failures, b.until = 0, time.Time{}
	}
}

// fail notes a failure. If that starts a rest, it returns the rest's end. One
// that is costly always does. Attempts that overlap count as one, since a single
// slow handshake or restart fails them all.
func (b *breaker) fail(a attempt, costly bool) (until time.Time, resting bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if a.rests != b.rests || a.start.Before(b.failed) && !costly {
		return until, false
	}
	b.failures++
	b.failed = time.Now()
	if b.failures < maxFailures && !costly {
		return until, false
	}
	b.restLocked(b.failed.Add(min(max(restFactor*time.Since(a.start), minRest), maxRest)))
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

func (b *breaker) isResting() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return time.Now().Before(b.until)
}

// reset closes the circuit.
func (b *breaker) reset() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.failures, b.until = 0, time.Time{}
	b.rests++
}
