package entry

import (
	"cmp"
	"math"
	"sync/atomic"
)

// Never is a deadline that does not come. Times are by package expiry's clock.
const Never = math.MaxInt64

// expired replaces a deadline once the writer has acted on it.
const expired = 0

// A Life says how long a value that is being set may stay. The zero Life is that
// of a value with no deadline, for which nobody has read the clock.
type Life struct {
	Now   int64 // when it is set
	Until int64 // when it expires, however it is used
	Idle  int64 // how long it may lie unused, or zero for no such limit
	Aged  bool  // its age must be known
}

// Over reports whether the value expires as soon as it is set.
func (l Life) Over() bool { return l.Now != 0 && l.Until <= l.Now }

// After returns the time d after now, or Never if that is too far off to count.
func After(now, d int64) int64 { return now + min(d, Never-now) }

// A Deadline holds an entry's times. Readers and overwriters move them later
// without the lock, and the writer ends that with [Deadline.Expire]. Both sides
// use compare-and-swap, so an entry is either prolonged or expired, never both.
type Deadline[K comparable, V any] struct {
	until atomic.Int64
	extra *extraTimes // nil unless the Life had Idle or Aged

	// The links of the expiry schedule, guarded by the lock. Prev points to
	// whatever points to the entry, and is nil unless the entry is scheduled.
	Next *Entry[K, V]
	Prev **Entry[K, V]
}

type extraTimes struct {
	idleUntil atomic.Int64 // Never if there is no such limit
	fresh     atomic.Int64 // when the value was set, or a refresh of it last began
}

// NewTimed is [New] for an entry with a Life. It makes one allocation, with only
// the times that the Life needs.
func NewTimed[K comparable, V any](key K, hash uint32, value V, cost int64, life Life) *Entry[K, V] {
	type timed struct {
		entry    Entry[K, V]
		deadline Deadline[K, V]
	}
	var t *timed
	if life.Idle == 0 && !life.Aged {
		t = new(timed)
	} else {
		all := new(struct {
			timed
			extra extraTimes
		})
		all.extra.idleUntil.Store(life.idleUntil())
		all.extra.fresh.Store(life.Now)
		t = &all.timed
		t.deadline.extra = &all.extra
	}
	e := &t.entry
	e.Key, e.value, e.Cost, e.Hash = key, value, cost, hash
	t.deadline.until.Store(life.Until)
	e.deadline.Store(&t.deadline)
	return e
}

func (l Life) idleUntil() int64 {
	if l.Idle == 0 {
		return Never
	}
	return After(l.Now, l.Idle)
}

// Deadline returns e's times, or nil if it has none.
func (e *Entry[K, V]) Deadline() *Deadline[K, V] { return e.deadline.Load() }

// The next three methods need the lock, and e frozen and out of the schedule.

// TakeDeadline gives e the times of from, which is then dropped.
func (e *Entry[K, V]) TakeDeadline(from *Entry[K, V]) { e.deadline.Store(from.Deadline()) }

// SetUntil replaces the time at which e expires however it is used.
func (e *Entry[K, V]) SetUntil(until int64) {
	d := cmp.Or(e.Deadline(), new(Deadline[K, V]))
	d.until.Store(until)
	e.deadline.Store(d)
}

// StartAging records that e, whose age was not known, was fresh at the given time.
func (e *Entry[K, V]) StartAging(fresh int64) {
	d := &Deadline[K, V]{extra: new(extraTimes)}
	d.until.Store(e.Deadline().Earliest())
	d.extra.idleUntil.Store(Never)
	d.extra.fresh.Store(fresh)
	e.deadline.Store(d)
}

// Postpone makes it as if an entry that is not yet in the cache had been made
// later. Its fixed deadline moves only if that was relative to the time of making.
func (d *Deadline[K, V]) Postpone(by int64, relative bool) {
	if relative {
		d.until.Store(After(d.until.Load(), by))
	}
	if d.extra != nil {
		d.extra.idleUntil.Store(After(d.extra.idleUntil.Load(), by))
		d.extra.fresh.Add(by)
	}
}

// LimitIdle brings forward the idle deadline of an entry that is not yet in the cache.
func (d *Deadline[K, V]) LimitIdle(at int64) {
	d.extra.idleUntil.Store(min(at, d.extra.idleUntil.Load()))
}

// Fixed returns when the entry expires however it is used. A nil Deadline has Never.
func (d *Deadline[K, V]) Fixed() int64 {
	if d == nil {
		return Never
	}
	return d.until.Load()
}

// Earliest returns when the entry expires unless it is used. A nil Deadline has Never.
func (d *Deadline[K, V]) Earliest() int64 {
	switch {
	case d == nil:
		return Never
	case d.extra == nil:
		return d.until.Load()
	}
	return min(d.until.Load(), d.extra.idleUntil.Load())
}

// Use reports whether the entry is alive, and if so lets it lie idle anew.
func (d *Deadline[K, V]) Use(now, idle int64) bool {
	if d.until.Load() <= now {
		return false
	}
	for idle != 0 {
		old, until := d.extra.idleUntil.Load(), After(now, idle)
		if old <= now {
			return false
		}
		if old >= until || d.extra.idleUntil.CompareAndSwap(old, until) {
			break
		}
	}
	return true
}

// Renew gives a living entry a new Life, for an overwriter. It reports false if
// that would bring the deadline forward, which the schedule would have to know.
func (d *Deadline[K, V]) Renew(life Life) bool {
	old := d.until.Load()
	if life.Until < old || old <= life.Now || life.Aged && d.extra == nil {
		return false
	}
	if !d.Use(life.Now, life.Idle) || !d.until.CompareAndSwap(old, life.Until) {
		return false
	}
	if life.Aged {
		d.extra.fresh.Store(life.Now)
	}
	return true
}

// Expire reports whether the entry has expired, and if so makes that final.
func (d *Deadline[K, V]) Expire(now int64) bool {
	return expire(&d.until, now) || d.extra != nil && expire(&d.extra.idleUntil, now)
}

func expire(deadline *atomic.Int64, now int64) bool {
	for {
		at := deadline.Load()
		if at > now {
			return false
		}
		if deadline.CompareAndSwap(at, expired) {
			return true
		}
	}
}

// Fresh returns when the value was set or a refresh of it last began, if that is known.
func (d *Deadline[K, V]) Fresh() (at int64, known bool) {
	if d == nil || d.extra == nil {
		return 0, false
	}
	return d.extra.fresh.Load(), true
}

// BeginRefresh moves that time from old to now, and reports false if another did first.
func (d *Deadline[K, V]) BeginRefresh(old, now int64) bool {
	return d.extra.fresh.CompareAndSwap(old, now)
}
