package catalog

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/larder/larder/derived/internal/session"
)

// Leases is the part of a [Tx] that keeps objects for the sessions that use them, and their files for
// a period of grace afterwards.
//
// An object's usage names the sessions that hold it, and tableHolders has each of those sessions.
// Deleting that one key ends all of a session's leases, and the usages are corrected when they
// are next met.
type Leases struct {
	tx      *Tx
	granted []ID // one for each new handle, which counts from the commit
}

// Take keeps e from being evicted, for one handle. It counts once the transaction has committed,
// and ends with [Handles.Drop].
func (l *Leases) Take(e *Entry) {
	l.addHolder(&e.usage, l.tx.self(), l.tx.cat.opts.Grace)
	l.tx.setUsage(&e.Record)
	l.granted = append(l.granted, e.ID)
}

// addHolder gives a session a lease, and drops the holders that have left.
func (l *Leases) addHolder(u *usage, holder session.ID, grace time.Duration) {
	if !l.tx.has(sessionKey(tableHolders, holder)) {
		l.tx.set(sessionKey(tableHolders, holder), new(number(grace)))
	}
	u.holders = slices.DeleteFunc(u.holders, func(id session.ID) bool { return id == holder || l.tx.hasLeft(id, u) })
	u.holders = append(u.holders, holder)
}

// Release ends this session's lease on an object, unless it has a handle on it again.
func (l *Leases) Release(id ID) {
	var u usage
	if l.tx.cat.Handles.has(id) || !l.tx.get(key(tableUsages, id[:]), &u) {
		return // without a usage, the index was lost
	}
	l.dropSelf(&u)
	l.tx.agenda.ageDue = min(l.tx.agenda.ageDue, l.tx.expiresAt(&u))
	l.tx.set(key(tableUsages, id[:]), &u)
	if l.tx.has(key(tableRemoved, id[:])) {
		l.discardIfFree(id)
	}
}

func (v *View) self() session.ID { return v.cat.opts.Session.ID() }

func (l *Leases) dropSelf(u *usage) {
	if i := slices.Index(u.holders, l.tx.self()); i >= 0 {
		u.holders = slices.Delete(u.holders, i, i+1)
		u.keepUntil = max(u.keepUntil, endOfGrace(l.tx.now.UnixNano(), l.tx.cat.opts.Grace))
	}
}

// discardIfFree forgets a removed object once nobody holds it.
func (l *Leases) discardIfFree(id ID) {
	if r := l.tx.follow(id); r != nil && !l.leased(r) {
		l.tx.discard(r)
	}
}

// leased reports whether any process has a handle on r. It drops the holders that have none.
func (l *Leases) leased(r *Record) bool {
	if a := l.tx.backlog.objects[r.ID]; a != nil {
		l.applyHolds(a, &r.usage)
	}
	if !l.tx.cat.Handles.has(r.ID) {
		l.dropSelf(&r.usage)
	}
	r.holders = slices.DeleteFunc(r.holders, func(id session.ID) bool {
		if !l.tx.Alive(id) {
			l.endLeases(id, l.tx.now.UnixNano())
		}
		return l.tx.hasLeft(id, &r.usage)
	})
	return len(r.holders) > 0
}

// Alive reports whether a session's cache is still open. In doubt it is.
func (t *Tx) Alive(id session.ID) bool {
	if alive, known := t.liveness[id]; known {
		return alive
	}
	alive, err := t.cat.opts.Session.Alive(id)
	if err != nil {
		t.cat.warn("derived: cannot tell whether another process is alive", err)
	}
	if t.liveness == nil {
		t.liveness = make(map[session.ID]bool)
	}
	t.liveness[id] = alive
	return alive
}

// hasLeft reports whether the index knows a holder's leases to have ended, and if so extends u by
// the holder's period of grace.
func (v *View) hasLeft(id session.ID, u *usage) bool {
	if v.has(sessionKey(tableHolders, id)) {
		return false
	}
	var until number
	v.get(sessionKey(tableGraces, id), &until)
	u.keepUntil = max(u.keepUntil, int64(until))
	return true
}

// endLeases ends all of a session's leases at a time in Unix nanoseconds, which starts its period of grace.
func (l *Leases) endLeases(id session.ID, at int64) {
	var grace number
	if !l.tx.get(sessionKey(tableHolders, id), &grace) {
		return
	}
	l.tx.kv.Delete(sessionKey(tableHolders, id))
	if until := number(endOfGrace(at, time.Duration(grace))); until > 0 {
		l.tx.set(sessionKey(tableGraces, id), &until)
		l.expireAt(int64(until), sessionKey(tableGraces, id))
	}
}

// endOfGrace returns in Unix nanoseconds when a period ends, or zero if it is empty.
func endOfGrace(start int64, grace time.Duration) int64 {
	if grace <= 0 {
		return 0
	}
	return after(start, grace)
}

// expiryKeySize is that of a time, and then of a table's letter and a number.
const expiryKeySize = 8 + 1 + 8

// expireAt has collectExpired delete a key of tableGraces or tableFiles once a time has passed.
func (l *Leases) expireAt(until int64, k []byte) {
	l.tx.kv.Set(key(tableExpiries, bigEndian(uint64(until)), k), nil)
	l.tx.agenda.graceDue = min(l.tx.agenda.graceDue, until)
}

// collectExpired gives up what was kept for a lease or a period of grace that has ended.
func (l *Leases) collectExpired() {
	for k := range l.tx.scan(key(tableRemoved), len(ID{})) {
		l.discardIfFree(ID(k))
	}
	l.tx.agenda.graceDue = never
	for k := range l.tx.scan(key(tableExpiries), expiryKeySize) {
		if until := int64(binary.BigEndian.Uint64(k)); until >= l.tx.now.UnixNano() {
			l.tx.agenda.graceDue = until
			return
		}
		if expired := k[8:]; expired[0] == tableFiles {
			l.tx.Files.giveUp(binary.BigEndian.Uint64(expired[1:]))
		} else {
			l.tx.kv.Delete(expired)
		}
		l.tx.kv.Delete(key(tableExpiries, k))
	}
}

// BreakGraces gives up a batch of the files that only a period of grace keeps.
func (l *Leases) BreakGraces() {
	for k := range l.tx.scan(key(tableExpiries), expiryKeySize) {
		if expiring := k[8:]; expiring[0] == tableFiles && len(l.tx.Files.trash) < TrimBatch {
			l.tx.Files.giveUp(binary.BigEndian.Uint64(expiring[1:]))
			l.tx.kv.Delete(key(tableExpiries, k))
		}
	}
}
