package derived

import (
	"math"
	"slices"
	"time"
)

// A lease is a Cache's hold on an object, shared by all its handles. The record names the
// session as a holder from the first handle until after the last.
type lease struct {
	handles int
	epoch   uint64
}

// maxHolders is the length from which a record's list of holders is searched for the dead.
// Below it, processes that read the same objects do not probe each other.
const maxHolders = 16

// lease returns a new handle on r, which it writes. The handle counts once t has committed.
func (t *txn) lease(r *record, b blob) *Handle {
	c := t.c
	if len(r.holders) >= maxHolders {
		t.dropHolders(r, func(h holder) bool { return !t.alive(h.session) })
	}
	if me := (holder{c.session.id, c.grace}); !slices.Contains(r.holders, me) {
		r.holders = append(r.holders, me)
	}
	t.set(r.key(), r)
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
	l.handles += n
	c.leases[id] = l
	return l.handles
}

// release takes the session off an object's holders.
func (t *txn) release(id ID) {
	t.onCommit(func() { delete(t.c.leases, id) })
	r := t.record(id)
	if r == nil {
		return // the index was lost
	}
	t.dropHolders(r, func(h holder) bool { return h.session == t.c.session.id })
	if r.status == removed && !t.leased(r) {
		t.discard(r)
	} else {
		t.set(r.key(), r)
	}
}

// leased reports whether any process has a handle on r. It drops the holders that have none.
func (t *txn) leased(r *record) bool {
	t.dropHolders(r, func(h holder) bool {
		if h.session == t.c.session.id {
			return t.c.leases[r.ID].handles == 0
		}
		return !t.alive(h.session)
	})
	return len(r.holders) > 0
}

// dropHolders ends the leases that gone picks, and starts their periods of grace.
func (t *txn) dropHolders(r *record, gone func(holder) bool) {
	r.holders = slices.DeleteFunc(r.holders, func(h holder) bool {
		if !gone(h) {
			return false
		}
		if now := t.now.UnixNano(); h.grace > 0 {
			r.keepUntil = max(r.keepUntil, now+int64(min(h.grace, time.Duration(math.MaxInt64-now))))
		}
		return true
	})
}
