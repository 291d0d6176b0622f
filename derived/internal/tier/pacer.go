package tier

import (
	"slices"
	"time"
)

const (
	// maxUploads is how many uploads run at once. Most are tiny, and spend all
	// their time on the round trip.
	maxUploads = 64

	// An outage is this long a time in which uploads fail and none succeeds.
	outageAfter = 4 * time.Second
	// It holds up all uploads once this many keys have failed in it.
	generalKeys = 8
)

// A pacer decides how many uploads may run, and from when. It has no lock of
// its own.
//
// A store that throttles gets the pause that it asks for and half as many
// uploads at once, and wins them back slowly, as in TCP's congestion control.
// An outage starts a cooldown, after which one upload tries the store again.
type pacer struct {
	width     int       // how many may run
	credit    int       // successes since width last grew
	narrowed  time.Time // when width last shrank
	notBefore time.Time

	successes    int64
	failures     int       // since the last success
	failingSince time.Time // zero after a success
	failing      []string  // the first keys that have failed since then
	coolingDown  bool
}

func (p *pacer) limit() int {
	if p.coolingDown {
		return 1
	}
	return p.width
}

func (p *pacer) succeed() {
	p.successes++
	p.credit++
	if p.credit >= p.width {
		p.width, p.credit = min(p.width+1, maxUploads), 0
	}
	p.recover()
}

// recover forgets the failures, and ends a cooldown.
func (p *pacer) recover() {
	if p.coolingDown {
		p.notBefore = time.Time{}
	}
	p.failures, p.failingSince, p.failing, p.coolingDown = 0, time.Time{}, nil, false
}

// throttle heeds a store that has asked an upload, begun at start, to wait.
func (p *pacer) throttle(start time.Time, wait time.Duration) {
	now := time.Now()
	if !start.Before(p.narrowed) { // those that began earlier met the same overload
		p.width, p.narrowed = max(p.width/2, 1), now
		p.failures++
	}
	p.pauseUntil(now.Add(max(wait, pauseAfter(p.failures))))
}

// fail notes the failure of key's upload, begun at start, and reports whether
// there is an outage. There is one at once if the remote has never been reached.
func (p *pacer) fail(key string, start time.Time, neverReached bool) (outage bool) {
	if p.failingSince.IsZero() {
		p.failingSince = start
	}
	if len(p.failing) < generalKeys && !slices.Contains(p.failing, key) {
		p.failing = append(p.failing, key)
	}
	return neverReached || p.coolingDown || time.Since(p.failingSince) >= outageAfter
}

// coolDownIfGeneral starts a cooldown, unless so few keys are failing that the fault may be theirs.
func (p *pacer) coolDownIfGeneral(neverReached bool) bool {
	if !neverReached && !p.coolingDown && len(p.failing) < generalKeys {
		return false
	}
	p.coolDown(time.Now().Add(minCooldown))
	return true
}

func (p *pacer) coolDown(until time.Time) {
	p.coolingDown = true
	p.pauseUntil(until)
}

func (p *pacer) pauseUntil(t time.Time) {
	if t.After(p.notBefore) {
		p.notBefore = t
	}
}
