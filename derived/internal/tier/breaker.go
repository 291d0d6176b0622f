package tier

import (
	"sync"
	"time"
)

const (
	maxFailures = 5 // failures in a row that start a cooldown

	// A cooldown lasts cooldownFactor times as long as the failure took, so trying a
	// dead remote again costs a twentieth of the time at most.
	cooldownFactor = 20
	minCooldown    = 10 * time.Second
	maxCooldown    = 100 * time.Second
)

// A breaker is a circuit breaker for fetches: it leaves a failing remote alone
// for a time, the cooldown. Then it admits one attempt, whose success closes
// the circuit and whose failure starts another cooldown.
type breaker struct {
	mu        sync.Mutex
	failures  int
	failed    time.Time // when the last of them was counted
	cooldowns int       // how many have begun
	until     time.Time // the end of the cooldown; zero when all is well
}

// An attempt is a fetch that a breaker admitted.
type attempt struct {
	start     time.Time
	cooldowns int  // an attempt that began before the latest cooldown does not affect the breaker
	isTrial   bool // it follows a cooldown
}

func (b *breaker) admit() (attempt, bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	a := attempt{time.Now(), b.cooldowns, !b.until.IsZero()}
	if a.isTrial {
		if a.start.Before(b.until) {
			return attempt{}, false
		}
		b.until = a.start.Add(minCooldown) // keeps the others out while this one tries
	}
	return a, true
}

func (b *breaker) succeed(a attempt) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if a.cooldowns == b.cooldowns {
		b.failures, b.until = 0, time.Time{}
	}
}

// fail notes a failure. If that starts a cooldown, it returns the cooldown's end. One
// that is costly always does. Attempts that overlap count as one, since a single
// slow handshake or restart fails them all.
func (b *breaker) fail(a attempt, costly bool) (until time.Time, coolingDown bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if a.cooldowns != b.cooldowns || a.start.Before(b.failed) && !costly {
		return until, false
	}
	b.failures++
	b.failed = time.Now()
	if b.failures < maxFailures && !costly {
		return until, false
	}
	b.coolDownLocked(b.failed.Add(min(max(cooldownFactor*time.Since(a.start), minCooldown), maxCooldown)))
	return b.until, true
}

func (b *breaker) coolDown(until time.Time) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.coolDownLocked(until)
}

func (b *breaker) coolDownLocked(until time.Time) {
	b.failures, b.until = maxFailures, until
	b.cooldowns++
}

func (b *breaker) isCoolingDown() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return time.Now().Before(b.until)
}

// isClosed reports whether fetches are admitted as usual.
func (b *breaker) isClosed() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.until.IsZero()
}

// isFailing reports whether the last fetch that ended has failed.
func (b *breaker) isFailing() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.failures > 0
}

// reset closes the circuit.
func (b *breaker) reset() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.failures, b.until = 0, time.Time{}
	b.cooldowns++
}
