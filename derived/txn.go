package derived

import (
	"errors"
	"iter"
	"time"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/store"
)

// errInconsistent is damage that passed the index's checksums.
var errInconsistent = errs.Because(ErrCorrupt, "the index contradicts itself")

// A txn is one atomic change to the index. It holds Cache.mu and the lock that all processes share,
// so it never copies, hashes or deletes content.
type txn struct {
	c  *Cache
	tx *store.Tx
	state
	clock
	coder coder

	now       time.Time
	err       error              // the first damage met; it undoes the transaction
	spared    ID                 // the object being saved
	work      int                // objects evicted or looked at, toward trimBatch
	liveness  map[sessionID]bool // what alive has found out
	trash     []uint64           // files to delete after the commit
	committed []func()           // run after the commit, under Cache.mu
}

// update runs fn as a transaction. If the index proves damaged, fn runs again on an empty one.
func (c *Cache) update(fn func(*txn) error) error {
	c.mu.Lock()
	if c.isClosed() {
		c.mu.Unlock()
		return ErrClosed
	}
	err := c.updateLocked(fn)
	c.unlock()
	return err
}

// unlock releases c.mu and does what transactions have left to be done outside it.
func (c *Cache) unlock() {
	faults, trash, tidy := c.faults, c.trashed, c.tidyDue
	c.faults, c.trashed, c.tidyDue = nil, false, false
	c.mu.Unlock()
	for _, f := range faults {
		c.log.Once(f.message, f.err)
	}
	if trash {
		c.emptyTrash()
	}
	if tidy {
		c.tidyQuietly()
	}
}

func (c *Cache) updateLocked(fn func(*txn) error) error {
	err := c.attemptLocked(fn)
	if errors.Is(err, errInconsistent) {
		if err := c.index.Update(func(tx *store.Tx) error { tx.Delete(key(tableState)); return nil }); err != nil {
			return err
		}
	} else if !errors.Is(err, store.ErrDamaged) {
		return err
	}
	return c.attemptLocked(fn)
}

func (c *Cache) attemptLocked(fn func(*txn) error) error {
	t := &c.txn
	*t = txn{c: c, coder: t.coder, committed: t.committed[:0]}
	err := c.index.Update(func(tx *store.Tx) error {
		t.tx, t.now = tx, time.Now()
		found := t.get(key(tableState), &t.state)
		t.get(key(tableClock), &t.clock)
		stateBefore, clockBefore := t.state, t.clock
		if !found {
			if err := t.startAfresh(); err != nil {
				return err
			}
		}
		t.countRemote()
		err := fn(t)
		if t.err != nil {
			return t.err
		}
		if t.state != stateBefore {
			t.set(key(tableState), &t.state)
		}
		if t.clock != clockBefore {
			t.set(key(tableClock), &t.clock)
		}
		t.recordTrash()
		return err
	})
	if err != nil {
		return err
	}
	for _, fn := range t.committed {
		fn()
	}
	if c.last.epoch != t.epoch && c.last.epoch != 0 {
		c.indexLostLocked()
	}
	c.last = t.state
	c.last.stats.Hits = t.hits
	return nil
}

func (t *txn) onCommit(fn func()) { t.committed = append(t.committed, fn) }

// failed returns the damage met so far. What was read since cannot be trusted.
func (t *txn) failed() error { return errors.Join(t.tx.Err(), t.err) }

func (t *txn) decode(data []byte, v stored) bool {
	ok := t.coder.decode(data, v)
	if !ok {
		t.err = errInconsistent
	}
	return ok
}

func (t *txn) get(k []byte, v stored) bool {
	data, ok := t.tx.Get(k)
	return ok && t.decode(data, v)
}

// need is get for an entry that another refers to.
func (t *txn) need(k []byte, v stored) bool {
	ok := t.get(k, v)
	if !ok {
		t.err = errInconsistent
	}
	return ok
}

func (t *txn) has(k []byte) bool {
	_, ok := t.tx.Get(k)
	return ok
}

func (t *txn) set(k []byte, v stored) { t.tx.Set(k, t.coder.encode(v)) }

func (t *txn) setUsage(r *record) { t.set(key(tableUsages, r.ID[:]), &r.usage) }

// scan yields the entries under prefix, each key without the prefix. It stops at damage.
func (t *txn) scan(prefix []byte, keySize int) iter.Seq2[[]byte, []byte] {
	return t.scanRange(prefix, prefixEnd(prefix), len(prefix), keySize)
}

func (t *txn) scanRange(from, to []byte, skip, keySize int) iter.Seq2[[]byte, []byte] {
	return func(yield func(k, v []byte) bool) {
		for k, v := range t.tx.Scan(from, to) {
			if len(k) != skip+keySize {
				t.err = errInconsistent
			}
			if t.err != nil || !yield(k[skip:], v) {
				return
			}
		}
	}
}

// records yields the records from an ID on, removed ones included.
func (t *txn) records(from ID) iter.Seq[*record] {
	return func(yield func(*record) bool) {
		for _, v := range t.scanRange(key(tableObjects, from[:]), prefixEnd(key(tableObjects)), 1, len(from)) {
			r := new(record)
			if !t.decode(v, r) || !t.need(key(tableUsages, r.ID[:]), &r.usage) || !yield(r) {
				return
			}
		}
	}
}

// record returns an object's record, removed or not, or nil.
func (t *txn) record(id ID) *record {
	r := new(record)
	if !t.get(key(tableObjects, id[:]), r) || !t.need(key(tableUsages, id[:]), &r.usage) {
		return nil
	}
	return r
}

// follow returns the record that another entry names. Only damage makes it nil.
func (t *txn) follow(id ID) *record {
	r := t.record(id)
	if r == nil {
		t.err = errInconsistent
	}
	return r
}

// object returns the record of an object that users can see, or nil.
func (t *txn) object(id ID) *record {
	if r := t.record(id); r != nil && r.status != removed {
		return r
	}
	return nil
}

// current returns the record that Get finds, or nil.
func (t *txn) current(s slot) *record {
	var id ID
	if !t.get(key(tableCurrent, s[:]), &id) {
		return nil
	}
	return t.follow(id)
}
