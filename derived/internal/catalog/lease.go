package catalog

import (
	"encoding/binary"
	"math"
	"slices"
	"time"

	"github.com/larder/larder/derived/internal/session"
)

// A lease is this session's hold on an object, shared by all its handles.
//
// In the index, the object's usage names the session as a holder, and tableHolders has the session.
// Deleting that one key ends all of a session's leases, and the usages are corrected when they
// are next met.
type lease struct {
	handles int
	epoch   uint64
}

// Lease keeps e from being evicted, for one handle. It counts once the transaction has committed,
// and ends with [Catalog.DropHandle].
func (t *Tx) Lease(e *Entry) {
	self := t.self()
	if !t.has(sessionKey(tableHolders, self)) {
		grace := number(t.cat.opts.Grace)
		t.set(sessionKey(tableHolders, self), &grace)
	}
	e.holders = slices.DeleteFunc(e.holders, func(id session.ID) bool { return id == self || t.hasLeft(id, &e.usage) })
	e.holders = append(e.holders, self)
	t.setUsage(&e.Record)
	t.granted = append(t.granted, e.ID)
}

// AddHandle counts one more handle on an object that has one already.
func (c *Catalog) AddHandle(id ID) { c.addHandles(id, +1) }

// DropHandle counts one handle less. After the last, the caller should run [Tx.Release].
func (c *Catalog) DropHandle(id ID) (last bool) { return c.addHandles(id, -1) == 0 }

func (c *Catalog) addHandles(id ID, n int) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	l := c.leases[id]
	l.handles += n
	if l.handles == 0 {
		delete(c.leases, id)
	} else {
		c.leases[id] = l
	}
	return l.handles
}

// held reports whether this session has a handle on an object.
func (c *Catalog) held(id ID) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.leases[id].handles > 0
}

// holdsOtherEpoch reports whether this session has a handle from before the index was lost.
func (c *Catalog) holdsOtherEpoch(epoch uint64) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, l := range c.leases {
		if l.epoch != epoch {
			return true
		}
	}
	return false
}

// Release ends this session's lease on an object, unless it has a handle on it again.
func (t *Tx) Release(id ID) {
	var u usage
	if t.cat.held(id) || !t.get(key(tableUsages, id[:]), &u) {
		return // without a usage, the index was lost
	}
	t.dropSelf(&u)
	t.set(key(tableUsages, id[:]), &u)
	if t.has(key(tableRemoved, id[:])) {
		t.discardIfFree(id)
	}
}

// Leave ends all of this session's leases, and asks once more for its trash to be deleted.
func (t *Tx) Leave() {
	t.endLeases(t.self())
	t.collectExpired()
	t.retryTrash = true
}

func (t *Tx) self() session.ID { return t.cat.opts.Session.ID() }

func (t *Tx) dropSelf(u *usage) {
	if i := slices.Index(u.holders, t.self()); i >= 0 {
		u.holders = slices.Delete(u.holders, i, i+1)
		u.keepUntil = max(u.keepUntil, t.endOfGrace(t.cat.opts.Grace))
	}
}

// discardIfFree forgets a removed object once nobody holds it.
func (t *Tx) discardIfFree(id ID) {
	if r := t.follow(id); r != nil && !t.leased(r) {
		t.discard(r)
	}
}

// leased reports whether any process has a handle on r. It drops the holders that have none.
func (t *Tx) leased(r *Record) bool {
	if !t.cat.held(r.ID) {
		t.dropSelf(&r.usage)
	}
	r.holders = slices.DeleteFunc(r.holders, func(id session.ID) bool {
		if !t.Alive(id) {
			t.endLeases(id)
		}
		return t.hasLeft(id, &r.usage)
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
func (t *Tx) endLeases(id session.ID) {
	var grace number
	if !t.get(sessionKey(tableHolders, id), &grace) {
		return
	}
	t.kv.Delete(sessionKey(tableHolders, id))
	if until := number(t.endOfGrace(time.Duration(grace))); until > 0 {
		t.set(sessionKey(tableGraces, id), &until)
		t.expireAt(int64(until), sessionKey(tableGraces, id))
	}
}

// endOfGrace returns in Unix nanoseconds when a period that starts now ends, or zero if it is empty.
func (t *Tx) endOfGrace(grace time.Duration) int64 {
	if grace <= 0 {
		return 0
	}
	now := t.now.UnixNano()
	return now + min(int64(grace), math.MaxInt64-now)
}

// expireAt has collectExpired delete a key of tableGraces or tableFiles once a time has passed.
func (t *Tx) expireAt(until int64, k []byte) {
	t.kv.Set(key(tableExpiries, bigEndian(uint64(until)), k), nil)
}

// collectExpired gives up what was kept for a lease or a period of grace that has ended.
func (t *Tx) collectExpired() {
	for k := range t.scan(key(tableRemoved), len(ID{})) {
		t.discardIfFree(ID(k))
	}
	const timeSize, keySize = 8, 1 + 8
	for k := range t.scanRange(key(tableExpiries), key(tableExpiries, bigEndian(uint64(t.now.UnixNano()))), 1, timeSize+keySize) {
		if expired := k[timeSize:]; expired[0] == tableFiles {
			t.giveUp(binary.BigEndian.Uint64(expired[1:]))
		} else {
			t.kv.Delete(expired)
		}
		t.kv.Delete(key(tableExpiries, k))
	}
}
