package catalog

import "time"

// expiryRecheck bounds how late an object goes that was leased when it became too old.
const expiryRecheck = time.Minute

// after returns in Unix nanoseconds a time that is d after t, or never.
func after(t int64, d time.Duration) int64 { return t + min(int64(d), never-max(t, 0)) }

func (v *View) agesOut() bool { return v.header.maxAge > 0 && v.header.maxAge != Unlimited }

// expiresAt returns the last moment at which an object is young enough.
func (v *View) expiresAt(u *usage) int64 {
	if !v.agesOut() {
		return never
	}
	return after(u.usedAt, v.header.maxAge)
}

// Expired reports whether e has gone unused for longer than the limit.
func (v *View) Expired(e *Entry) bool {
	return v.agesOut() && time.Now().UnixNano() > v.expiresAt(&e.usage)
}

// expiryDue reports whether some object may have become too old.
func (v *View) expiryDue() bool {
	if !v.agesOut() {
		return false
	}
	now, maxAge := time.Now().UnixNano(), v.header.maxAge
	clockSetBack := v.agenda.ageDue > after(now, maxAge)
	return v.agenda.maxAge != maxAge || now > v.agenda.ageDue || clockSetBack
}

// Expire evicts the objects that are too old, if there may be any.
func (ev *Evictor) Expire() {
	if ev.tx.expiryDue() {
		ev.evictExpired()
	}
}

func (ev *Evictor) evictExpired() {
	t := ev.tx
	if !t.agesOut() || t.backlog.records > 0 { // it must know of every use
		return
	}
	now := t.now.UnixNano()
	due := after(now, t.header.maxAge)
	ev.passedLease = false
	for r := range ev.victims(everything) {
		if at := t.expiresAt(&r.usage); at >= now {
			due = min(due, at)
			break
		}
		ev.evictOne(r)
	}
	if ev.passedLease {
		due = min(due, after(now, expiryRecheck))
	}
	if ev.batchFull() {
		due = 0
	}
	t.agenda.maxAge, t.agenda.ageDue = t.header.maxAge, due
}

// IfExpired evicts e, and reports true, if it is too old and nobody holds it.
func (ev *Evictor) IfExpired(e *Entry) bool {
	if !ev.tx.Expired(e) || ev.tx.Leases.leased(&e.Record) {
		return false
	}
	ev.evictOne(&e.Record)
	return true
}
