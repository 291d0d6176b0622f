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
	self := l.tx.self()
	if !l.tx.has(sessionKey(tableHolders, self)) {
		grace := number(l.tx.cat.opts.Grace)
		l.tx.set(sessionKey(tableHolders, self), &grace)
	}
	e.holders = slices.DeleteFunc(e.holders, func(id session.ID) bool { return id == self || l.tx.hasLeft(id, &e.usage) })
	e.holders = append(e.holders, self)
	l.tx.setUsage(&e.Record)
	l.granted = append(l.granted, e.ID)
}

// Release ends this session's lease on an object, unless it has a handle on it again.
func (l *Leases) Release(id ID) {
	var u usage
	if l.tx.cat.Handles.has(id) || !l.tx.get(key(tableUsages, id[:]), &u) {
		return // without a usage, the index was lost
	}
	l.dropSelf(&u)
	l.tx.Eviction.nextExpiry.due = min(l.tx.Eviction.nextExpiry.due, l.tx.expiresAt(&u))
	l.tx.set(key(tableUsages, id[:]), &u)
	if l.tx.has(key(tableRemoved, id[:])) {
		l.discardIfFree(id)
	}
}

// EndAll ends all of this session's leases, and asks once more for its trash to be deleted.
func (l *Leases) EndAll() {
	l.endLeases(l.tx.self())
	l.collectExpired()
	l.tx.Files.retryTrash = true
}

func (t *Tx) self() session.ID { return t.cat.opts.Session.ID() }

func (l *Leases) dropSelf(u *usage) {
	if i := slices.Index(u.holders, l.tx.self()); i >= 0 {
		u.holders = slices.Delete(u.holders, i, i+1)
		u.keepUntil = max(u.keepUntil, l.endOfGrace(l.tx.cat.opts.Grace))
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
	if !l.tx.cat.Handles.has(r.ID) {
		l.dropSelf(&r.usage)
	}
	r.holders = slices.DeleteFunc(r.holders, func(id session.ID) bool {
		if !l.tx.Alive(id) {
			l.endLeases(id)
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

// endLeases ends all of a session's leases, and starts its period of grace.
func (l *Leases) endLeases(id session.ID) {
	var grace number
	if !l.tx.get(sessionKey(tableHolders, id), &grace) {
		return
	}
	l.tx.kv.Delete(sessionKey(tableHolders, id))
	if until := number(l.endOfGrace(time.Duration(grace))); until > 0 {
		l.tx.set(sessionKey(tableGraces, id), &until)
		l.expireAt(int64(until), sessionKey(tableGraces, id))
	}
}

// endOfGrace returns in Unix nanoseconds when a period that starts now ends, or zero if it is empty.
func (l *Leases) endOfGrace(grace time.Duration) int64 {
	if grace <= 0 {
		return 0
	}
	return after(l.tx.now.UnixNano(), grace)
}

// expiryKeySize is that of a time, and then of a table's letter and a number.
const expiryKeySize = 8 + 1 + 8

// expireAt has collectExpired delete a key of tableGraces or tableFiles once a time has passed.
func (l *Leases) expireAt(until int64, k []byte) {
	l.tx.kv.Set(key(tableExpiries, bigEndian(uint64(until)), k), nil)
}

// collectExpired gives up what was kept for a lease or a period of grace that has ended.
func (l *Leases) collectExpired() {
	for k := range l.tx.scan(key(tableRemoved), len(ID{})) {
		l.discardIfFree(ID(k))
	}
	for k := range l.tx.scanRange(key(tableExpiries), key(tableExpiries, bigEndian(uint64(l.tx.now.UnixNano()))), 1, expiryKeySize) {
		if expired := k[8:]; expired[0] == tableFiles {
			l.tx.Files.giveUp(binary.BigEndian.Uint64(expired[1:]))
		} else {
			l.tx.kv.Delete(expired)
		}
		l.tx.kv.Delete(key(tableExpiries, k))
	}
}

// breakGraces gives up a batch of the files that only a period of grace keeps.
func (l *Leases) breakGraces() {
	for k := range l.tx.scan(key(tableExpiries), expiryKeySize) {
		if expiring := k[8:]; expiring[0] == tableFiles && len(l.tx.Files.trash) < TrimBatch {
			l.tx.Files.giveUp(binary.BigEndian.Uint64(expiring[1:]))
			l.tx.kv.Delete(key(tableExpiries, k))
		}
	}
}
