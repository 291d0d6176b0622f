package lrudisk

import (
	"math"
	"sync/atomic"
	"time"

	"github.com/larder/larder/lrudisk/internal/index"
)

// Times are nanoseconds since 1970, and 0 stands for none.

const never = math.MaxInt64

// nanosOf moves a time that is out of range to the nearest end of it.
func nanosOf(t time.Time) int64 {
	switch {
	case t.IsZero():
		return 0
	case t.After(time.Unix(0, never)):
		return never
	case t.Before(time.Unix(0, 1)):
		return 1
	}
	return t.UnixNano()
}

func timeOf(nanos int64) time.Time {
	if nanos == 0 {
		return time.Time{}
	}
	return time.Unix(0, nanos)
}

// expiry returns when an entry with these contents expires, or 0.
func (o *Options) expiry(c *index.Contents) int64 {
	if c.Expires != 0 || o.TTL == 0 || c.Committed == 0 {
		return c.Expires
	}
	return c.Committed + min(int64(o.TTL), never-c.Committed)
}

func (o *Options) isExpired(c *index.Contents) bool {
	expiry := o.expiry(c)
	return expiry != 0 && expiry <= time.Now().UnixNano()
}

// An earliest is a time that is lowered by many goroutines.
type earliest struct{ atomic.Int64 }

// lower ignores 0.
func (e *earliest) lower(t int64) {
	for t != 0 {
		old := e.Load()
		if old <= t || e.CompareAndSwap(old, t) {
			return
		}
	}
}

// expire removes key's entry if it has expired, and is as the table's other ways
// to remove one. An entry in an edit stays, as the edit may keep its values.
func (t *table) expire(key string) *entry {
	t.mu.Lock()
	defer t.mu.Unlock()
	id := t.index.Find(key)
	if id == 0 || t.inEditLocked(key) || !t.opts.isExpired(new(t.index.Contents(id))) {
		return nil
	}
	t.counts.Expirations++
	return t.removeLocked(id, true)
}

// expiredKeys also works out nextExpiry afresh.
func (t *table) expiredKeys(now int64) []string {
	t.nextExpiry.Store(never)
	return scan(t, func(id index.ID) (string, bool) {
		expiry := t.opts.expiry(new(t.index.Contents(id)))
		if expiry > now {
			t.nextExpiry.lower(expiry)
		}
		return t.index.Key(id), expiry != 0 && expiry <= now
	})
}

// An expirer frees the space of expired entries that nobody asks for. It has no
// timer, so that an idle cache does nothing: commits, Flush and Open start it.
type expirer struct {
	task
	store     *store
	notBefore atomic.Int64 // keeps the scans to about a hundredth of the time
	scanning  atomic.Bool  // nothing looks due during a scan, though expired entries remain
}

const pausePerEntry = time.Microsecond

func newExpirer(g *gate, s *store) *expirer {
	x := &expirer{store: s}
	due := func() bool {
		next := s.table.nextExpiry.Load()
		return next != never && max(next, x.notBefore.Load()) <= time.Now().UnixNano()
	}
	x.task = task{gate: g, due: due, run: x.removeExpired, warn: s.dir.WarnUndeleted}
	return x
}

// removeExpired cannot fail: a file that cannot be deleted is left to the sweeper.
func (x *expirer) removeExpired() error {
	x.scanning.Store(true)
	defer x.scanning.Store(false)
	s, now := x.store, time.Now().UnixNano()
	for _, key := range s.table.expiredKeys(now) {
		s.expire(key)
	}
	x.notBefore.Store(now + int64(s.table.stats().Entries)*int64(pausePerEntry))
	return nil
}

// finishNow does not wait out the pause after the last scan.
func (x *expirer) finishNow() error {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.notBefore.Store(0)
	if !x.due() {
		return nil
	}
	return x.run()
}
