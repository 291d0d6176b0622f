package catalog

import (
	"math"
	"time"
)

// An expiry says until when no object needs to be evicted for its age. Accesses only make objects
// younger, so that holds whatever other processes do, as long as the limit stays.
type expiry struct {
	maxAge time.Duration
	due    int64 // Unix nanoseconds
}

// expiryRecheck bounds how late an object goes whose lease another process has ended.
const expiryRecheck = time.Minute

// after returns in Unix nanoseconds a time that is d after t, or the end of time.
func after(t int64, d time.Duration) int64 { return t + min(int64(d), math.MaxInt64-max(t, 0)) }

func (v *View) agesOut() bool { return v.header.maxAge > 0 && v.header.maxAge != Unlimited }

// expiresAt returns the last moment at which an object is young enough.
func (v *View) expiresAt(u *usage) int64 {
	if !v.agesOut() {
		return math.MaxInt64
	}
	return after(u.usedAt, v.header.maxAge)
}

// Expired reports whether e has gone unused for longer than the limit.
func (v *View) Expired(e *Entry) bool {
	return v.agesOut() && time.Now().UnixNano() > v.expiresAt(&e.usage)
}

// expiryDue reports whether some object may have become too old since next was worked out.
func (v *View) expiryDue(next expiry) bool {
	return v.agesOut() && (next.maxAge != v.header.maxAge || time.Now().UnixNano() > next.due)
}

// Expire evicts the objects that are too old, if there may be any.
func (ev *Evictor) Expire() {
	if ev.tx.expiryDue(ev.nextExpiry) {
		ev.evictExpired()
	}
}

func (ev *Evictor) evictExpired() {
	if !ev.tx.agesOut() {
		return
	}
	now := ev.tx.now.UnixNano()
	due := after(now, min(ev.tx.header.maxAge, expiryRecheck))
	for r := range ev.victims(everything) {
		if at := ev.tx.expiresAt(&r.usage); at >= now {
			due = min(due, at)
			break
		}
		ev.evictOne(r)
	}
	if ev.batchFull() {
		due = 0
	}
	ev.nextExpiry = expiry{ev.tx.header.maxAge, due}
}

// IfExpired evicts e, and reports true, if it is too old and nobody holds it.
func (ev *Evictor) IfExpired(e *Entry) bool {
	if !ev.tx.Expired(e) || ev.tx.Leases.leased(&e.Record) {
		return false
	}
	ev.evictOne(&e.Record)
	return true
}
