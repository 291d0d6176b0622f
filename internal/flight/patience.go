package flight

import "time"

// leastPatience keeps a few hasty callers from restarting a healthy load.
const leastPatience = time.Second

// A patience decides when an attempt has taken too long. Nobody can tell a hung
// load from a slow one, so each attempt gets twice as long as the one before:
// a hung one is replaced, and a slow one in the end has enough time.
//
// It needs no timer, because a load that nobody gives up on is never too slow.
type patience struct {
	since       time.Time // the attempt's start or, for the first, the second caller's arrival
	allowed     time.Duration
	someoneLeft bool
	exhausted   bool // the current attempt has been canceled
}

func newPatience() *patience { return &patience{since: time.Now(), allowed: leastPatience} }

// noteDeparture records that a waiter has given up, and reports whether to cancel
// the attempt. Only a late waiter counts: callers that came together and give up
// one by one are no sign that newcomers keep the load alive.
func (p *patience) noteDeparture(late bool) bool {
	p.someoneLeft = true
	if late && time.Since(p.since) >= p.allowed {
		p.exhausted = true
	}
	return p.exhausted
}

// renew begins the next attempt.
func (p *patience) renew() {
	p.allowed = 2 * time.Since(p.since)
	p.since = time.Now()
	p.exhausted = false
}
