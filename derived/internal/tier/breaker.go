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

// fail reports whether the failure started a rest. A stall always does: it is
// too dear to repeat.
func (b *breaker) fail(a attempt, stalled bool) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if a.rests != b.rests {
		return false
	}
	if b.strikes++; b.strikes < maxStrikes && !stalled {
		return false
	}
	b.restLocked(a.took())
	return true
}

// rest starts a rest after a failure that wasted the given time.
func (b *breaker) rest(wasted time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.restLocked(wasted)
}

func (b *breaker) restLocked(wasted time.Duration) {
	b.strikes = maxStrikes
	b.rests++
	b.until = time.Now().Add(min(max(restFactor*wasted, minRest), maxRest))
}
