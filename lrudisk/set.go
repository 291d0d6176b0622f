package lrudisk

import (
	"sync/atomic"
	"time"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/lrudisk/internal/index"
)

var errTooFewValues = errs.Sentinel(ErrIncomplete.Error(), ErrIncomplete, ErrInvalid)

// set commits all of key's values. If detached is not nil, it cancels the commit
// by returning true.
func (c *Cache) set(key string, values [][]byte, detached func() bool) error {
	if len(values) != c.opts.ValueCount {
		kind := ErrInvalid
		if len(values) < c.opts.ValueCount {
			kind = errTooFewValues
		}
		return errs.Because(kind, "got %d values, and Options.ValueCount is %d", len(values), c.opts.ValueCount)
	}
	if c.opts.Pack && !c.opts.Sync && !c.opts.ReadOnly && trySetPacked(c, key, values, detached) {
		return nil
	}
	return oneShot(c, key, detached, func(e *edit) {
		for i, value := range values {
			e.write(e.restart(i), value)
		}
	})
}

// oneShot commits the drafts that write makes.
func oneShot(c *Cache, key string, detached func() bool, write func(*edit)) error {
	e, err := startEdit(c, key, editOptions{oneShot: true, detached: detached})
	if err != nil {
		return err
	}
	return e.whileOpen(func() error {
		write(e)
		return e.commit()
	})
}

// trySetPacked commits small values in two copies to memory: their record into a
// segment, and its version into the journal. No file changes its name, so it needs no
// edit and no key lock. If anything is in the way it commits nothing, and leaves
// it to an edit to wait or to name the cause.
func trySetPacked(c *Cache, key string, values [][]byte, detached func() bool) bool {
	var few [4]index.Value
	contents := index.Contents{Values: few[:0]}
	for _, v := range values {
		if len(v) > index.MaxPackedSize {
			return false
		}
		contents.Values = append(contents.Values, index.Packed(int32(len(v)), index.ExtendSum(0, v)))
	}
	if c.gate.enter() != nil {
		return false
	}
	defer c.gate.leave()
	contents.Committed, contents.Version = time.Now().UnixNano(), c.table.nextVersion()
	if !c.burst.skipsCheck(contents.Committed) {
		if c.checkWritable() != nil {
			return false
		}
		c.store.segments.SealIfDeleted()
	}
	if c.store.segments.Append(key, &contents, values) != nil {
		return false
	}
	behind, ok := c.table.tryPut(key, &contents, detached)
	if !ok { // most often because the journal's mapping is full
		c.journal.Reserve()
		behind, ok = c.table.tryPut(key, &contents, detached)
	}
	if !ok {
		c.store.segments.Free(key, &contents)
		return false
	}
	c.catchUp(behind, c.opts.cost(contents.Values))
	c.journal.TryFlush() // for the records that follow the put, if they did not fit
	return true
}

// A burst notices Sets that follow each other closely. To check that the journal and
// the segment have not been deleted takes system calls, which cost more than all the rest of
// a packed Set, so within a burst only some Sets do it. The others are then no
// worse off than if the deletion had come a moment later.
type burst struct{ last, length atomic.Int64 }

const (
	burstGap   = 50 * time.Microsecond // less than it takes to delete a directory
	burstStart = 16                    // Sets that all check
	burstEvery = 64                    // of the later ones, one in so many checks
)

func (b *burst) skipsCheck(now int64) bool {
	gap := time.Duration(now - b.last.Swap(now))
	if gap <= 0 || gap > burstGap { // a clock that stands still tells nothing
		b.length.Store(0)
		return false
	}
	n := b.length.Add(1)
	return n > burstStart && n%burstEvery != 0
}
