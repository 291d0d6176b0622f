package flight

import (
	"context"
	"errors"
	"time"
)

const (
	// leastPatience keeps a few hasty callers from restarting a healthy load. A caller who
	// cancels sooner than this has lost interest, and not run out of time.
	leastPatience = time.Second
	// deafAfter is how long a canceled attempt may fail to return before its key is
	// loaded beside it.
	deafAfter = 10 * time.Minute
)

// A patience decides when an attempt has taken too long. Nobody can tell a hung
// load from a slow one, so each attempt gets twice as long as the one before:
// a hung one is replaced, and a slow one in the end has enough time.
//
// While there are callers it needs no timer, because a load that nobody gives up on is
// never too slow.
type patience struct {
	since       time.Time // the attempt's start or, for the first, the second caller's arrival
	allowed     time.Duration
	someoneLeft bool
	timer       *time.Timer // set once the attempt has gone on with nobody waiting
	exhausted   time.Time   // when the current attempt was canceled, or zero
}

func newPatience() *patience { return &patience{since: time.Now(), allowed: leastPatience} }

func (p *patience) isExhausted() bool { return p != nil && !p.exhausted.IsZero() }

// noteDeparture records that a waiter has given up, and reports whether the attempt seems
// to hang. Only a late waiter counts: callers that came together and give up
// one by one are no sign that newcomers keep the load alive.
func (p *patience) noteDeparture(late bool) bool {
	p.someoneLeft = true
	return late && time.Since(p.since) >= p.allowed
}

// renew begins the next attempt.
func (p *patience) renew() {
	p.stopTimer()
	p.allowed = max(2*p.exhausted.Sub(p.since), leastPatience)
	p.since, p.exhausted = time.Now(), time.Time{}
}

func (p *patience) stopTimer() {
	if p != nil && p.timer != nil {
		p.timer.Stop()
		p.timer = nil
	}
}

// leave withdraws a waiter that has given up for the given cause.
func (g *Group[K, V]) leave(w waiter[K, V], cause error) {
	r := w.call.run
	r.mu.Lock()
	attempt := r.attempt
	cancel, abandoned := g.leaveLocked(w, cause)
	r.mu.Unlock()
	if abandoned {
		r.detachCalls()
	}
	if cancel {
		attempt.cancel()
	}
}

// leaveLocked reports whether to cancel the attempt, and whether the run is abandoned.
func (g *Group[K, V]) leaveLocked(w waiter[K, V], cause error) (cancel, abandoned bool) {
	r := w.call.run
	alone := r.waiters.Add(-1) == 0
	if r.finished {
		return false, false
	}
	if alone && !r.slow && !errors.Is(cause, context.DeadlineExceeded) && time.Since(r.began) < leastPatience {
		r.closed = true
		return true, true
	}
	if r.patience == nil {
		r.patience = newPatience()
	}
	hung := r.patience.noteDeparture(w.late)
	if alone {
		r.slow = true
		hung = !g.goOnAloneLocked(r)
	}
	if hung {
		g.exhaustLocked(r)
	}
	return hung, false
}

// goOnAloneLocked lets r's attempt go on with nobody waiting, if an earlier one at its
// keys was too short. It reports whether it does.
func (g *Group[K, V]) goOnAloneLocked(r *run[K, V]) bool {
	t, p := g.table.Load(), r.patience
	var allowed time.Duration
	for _, c := range r.calls {
		allowed = max(allowed, t.slowKeys.patience(t.hash(c.Key)))
	}
	rest := allowed - time.Since(r.began)
	if rest <= 0 || p.isExhausted() {
		return false
	}
	p.stopTimer()
	p.since, p.allowed = r.began, max(allowed, leastPatience)
	attempt := r.attempt
	p.timer = time.AfterFunc(rest, func() {
		r.mu.Lock()
		if r.attempt == attempt && !r.finished {
			g.exhaustLocked(r)
		}
		r.mu.Unlock()
		attempt.cancel()
	})
	return true
}

// exhaustLocked notes that r's attempt is being canceled for taking too long.
func (g *Group[K, V]) exhaustLocked(r *run[K, V]) {
	if r.patience.isExhausted() {
		return
	}
	r.patience.exhausted = time.Now()
	if !r.slow {
		return // its callers keep it alive, and its patience doubles by itself
	}
	t := g.table.Load()
	for _, c := range r.calls {
		t.slowKeys.remember(t.hash(c.Key), time.Since(r.began))
	}
}

// noteSuccesses tells the slow keys, if there are any, of r's results.
func (g *Group[K, V]) noteSuccesses(r *run[K, V]) {
	t := g.table.Load()
	if !t.slowKeys.used.Load() {
		return
	}
	var took time.Duration
	if !r.began.IsZero() { // only this goroutine writes the field
		took = time.Since(r.began)
	}
	for _, c := range r.calls {
		if !c.failed() {
			t.slowKeys.loaded(t.hash(c.Key), took)
		}
	}
}
