package derived

import (
	"encoding/binary"
	"math"
	"slices"
	"time"
)

// A lease is a Cache's hold on an object, shared by all its handles.
//
// In the index, the object's usage names the session as a holder, and tableHolders has the session.
// Deleting that one entry ends all of a session's leases, and the usages are corrected when they
// are next met.
type lease struct {
	handles int
	epoch   uint64
}

func sessionKey(table byte, id sessionID) []byte { return key(table, bigEndian(uint64(id))) }

// lease returns a new handle on r, whose usage it writes. The handle counts once t has committed.
func (t *txn) lease(r *record, b blob) *Handle {
	c, me := t.c, t.c.session.id
	if !t.has(sessionKey(tableHolders, me)) {
		grace := number(c.grace)
		t.set(sessionKey(tableHolders, me), &grace)
	}
	r.holders = slices.DeleteFunc(r.holders, func(id sessionID) bool { return id == me || t.hasLeft(id, &r.usage) })
	r.holders = append(r.holders, me)
	t.setUsage(r)
	t.onCommit(func() { c.leases[r.ID] = lease{c.leases[r.ID].handles + 1, t.epoch} })
	return newHandle(c, t.content(r, b))
}

// share returns another handle on the object of h, which must be open.
func (c *Cache) share(h *Handle) *Handle {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.addHandlesLocked(h.content.ID, +1)
	return newHandle(c, h.content)
}

// unlease takes away one handle's share of a lease.
func (c *Cache) unlease(id ID) {
	c.mu.Lock()
	defer c.unlock()
	if c.addHandlesLocked(id, -1) == 0 && !c.isClosed() {
		// After a failure the others go on seeing the lease, until Close ends it.
		c.surviveLocked("derived: cannot end a lease", c.updateLocked(func(t *txn) error {
			t.release(id)
			return nil
		}))
	}
}

func (c *Cache) addHandlesLocked(id ID, n int) int {
	l := c.leases[id]
	if l.handles += n; l.handles == 0 {
		delete(c.leases, id)
	} else {
		c.leases[id] = l
	}
	return l.handles
}

// release takes the session off an object's holders.
func (t *txn) release(id ID) {
	var u usage
	if !t.get(key(tableUsages, id[:]), &u) {
		return // the index was lost
	}
	t.dropSelf(&u)
	t.set(key(tableUsages, id[:]), &u)
	if t.has(key(tableRemoved, id[:])) {
		t.discardIfFree(id)
	}
}

func (t *txn) dropSelf(u *usage) {
	if i := slices.Index(u.holders, t.c.session.id); i >= 0 {
		u.holders = slices.Delete(u.holders, i, i+1)
		u.keepUntil = max(u.keepUntil, t.endOfGrace(t.c.grace))
	}
}

// discardIfFree forgets a removed object once nobody holds it.
func (t *txn) discardIfFree(id ID) {
	if r := t.follow(id); r != nil && !t.leased(r) {
		t.discard(r)
	}
}

// leased reports whether any process has a handle on r. It drops the holders that have none.
func (t *txn) leased(r *record) bool {
	if t.c.leases[r.ID].handles == 0 {
		t.dropSelf(&r.usage)
	}
	r.holders = slices.DeleteFunc(r.holders, func(id sessionID) bool {
		if !t.alive(id) {
			t.endLeases(id)
		}
		return t.hasLeft(id, &r.usage)
	})
	return len(r.holders) > 0
}

// hasLeft reports whether the index knows a holder's leases to have ended, and if so extends u by
// its period of grace.
func (t *txn) hasLeft(id sessionID, u *usage) bool {
	if t.has(sessionKey(tableHolders, id)) {
		return false
	}
	var until number
	t.get(sessionKey(tableGraces, id), &until)
	u.keepUntil = max(u.keepUntil, int64(until))
	return true
}

// endLeases ends all of a session's leases, and starts its period of grace.
func (t *txn) endLeases(id sessionID) {
	var grace number
	if !t.get(sessionKey(tableHolders, id), &grace) {
		return
	}
	t.tx.Delete(sessionKey(tableHolders, id))
	if until := number(t.endOfGrace(time.Duration(grace))); until > 0 {
		t.set(sessionKey(tableGraces, id), &until)
		t.expireAt(int64(until), sessionKey(tableGraces, id))
	}
}

// endOfGrace returns in Unix nanoseconds when a period that starts now ends, or zero if it is empty.
func (t *txn) endOfGrace(grace time.Duration) int64 {
	if grace <= 0 {
		return 0
	}
	now := t.now.UnixNano()
	return now + min(int64(grace), math.MaxInt64-now)
}

// expireAt has collect delete an entry of tableGraces or tableFiles once a time has passed.
func (t *txn) expireAt(until int64, entry []byte) {
	t.tx.Set(key(tableExpiries, bigEndian(uint64(until)), entry), nil)
}

// collect gives up what was kept for a lease or a period of grace that has ended.
func (t *txn) collect() {
	for k := range t.scan(key(tableRemoved), len(ID{})) {
		t.discardIfFree(ID(k))
	}
	for k := range t.scanRange(key(tableExpiries), key(tableExpiries, bigEndian(uint64(t.now.UnixNano()))), 1, 8+9) {
		if entry := k[8:]; entry[0] == tableFiles {
			t.throwAway(binary.BigEndian.Uint64(entry[1:]))
		} else {
			t.tx.Delete(entry)
		}
		t.tx.Delete(key(tableExpiries, k))
	}
}
