package tier

import (
	"sync"
	"time"
)

const (
	maxStrikes = 5 // quick failures in a row that start a rest

	// A rest lasts restFactor times as long as the failure took, so trying a
	// dead remote again costs a twentieth of the time at most.
	restFactor = 20
	minRest    = 10 * time.Second
	maxRest    = 100 * time.Second
)

// A breaker leaves a failing remote alone. After a rest it admits one attempt,
// whose success ends the matter and whose failure starts another rest.
type breaker struct {
	direction string    // "reads" or "writes"
	recall    sync.Once // of a rest that another process began

	mu      sync.Mutex
	strikes int
	rests   int       // how many have begun
	until   time.Time // the end of the rest; zero when all is well
}

// An attempt is a fetch or upload that a breaker admitted.
type attempt struct {
	start time.Time
	rests int // an attempt that began before the latest rest has no say in it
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
		b.strikes, b.until = 0, time.Time{}
	}
}

// fail notes a failure. If that starts a rest, it returns the rest's end. A
// stall always does: it is too dear to repeat.
func (b *breaker) fail(a attempt, stalled bool) (until time.Time, resting bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if a.rests != b.rests {
		return until, false
	}
	if b.strikes++; b.strikes < maxStrikes && !stalled {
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
	b.strikes, b.until = maxStrikes, until
	b.rests++
}
