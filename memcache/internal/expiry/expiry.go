// Package expiry finds the entries whose deadlines have passed, and wakes their
// owner when there are any.
//
//	var s expiry.Schedule[K, V]
//	s.Init(wake)
//	s.Add(e, expiry.Now())
//
//	// In wake, under the lock:
//	for more := true; more; {
//		e, more = s.Step(expiry.Now()) // e has expired, unless it is nil
//	}
//	s.Rearm()
//
// A Schedule is a hierarchical timing wheel (Varghese and Lauck). Read a time as
// digits of six bits. An entry is in the level of the highest digit in which its
// deadline differs from the wheel's own time, and in the slot that the digit names.
// When a slot comes due, those of its entries that have not expired move to lower
// levels. So adding and removing take constant time, expiry is exact, and a
// deadline may move later without the schedule's knowing.
package expiry

import (
	"math/bits"
	"time"

	"github.com/larder/larder/memcache/internal/entry"
)

const (
	digitBits = 6
	slots     = 1 << digitBits
	levels    = 63/digitBits + 1

	// minSleep keeps a stream of deadlines from becoming a stream of wake-ups.
	// Readers check deadlines themselves, so it delays only Finalize.
	minSleep = int64(time.Millisecond)
)

// A Schedule is not safe for concurrent use, and must not be copied.
type Schedule[K comparable, V any] struct {
	len    int
	base   int64 // the wheel's time; no slot is earlier
	next   int64 // no slot is due before this
	levels [levels]*level[K, V]
	due    *entry.Entry[K, V] // the rest of the slot that came due last
	alarm  alarm
}

type level[K comparable, V any] struct {
	occupied uint64 // a bit for each slot that has, or lately had, an entry
	heads    [slots]*entry.Entry[K, V]
	earliest [slots]int64 // no deadline in the slot is earlier
}

// Init prepares s to call wake, on a goroutine of its own, when an entry may be due.
func (s *Schedule[K, V]) Init(wake func()) { s.alarm.ring = wake }

// Len returns the number of entries in the schedule.
func (s *Schedule[K, V]) Len() int { return s.len }

// Quiet reports that no entry is due at the given time, which is zero if unknown.
func (s *Schedule[K, V]) Quiet(now int64) bool {
	return s.len == 0 || now != 0 && now < s.next && s.due == nil
}

// Has reports whether e is in the schedule.
func (s *Schedule[K, V]) Has(e *entry.Entry[K, V]) bool {
	d := e.Deadline()
	return d != nil && d.Prev != nil && *d.Prev == e
}

// Add puts e in the schedule, unless it never expires. It must not be there already.
func (s *Schedule[K, V]) Add(e *entry.Entry[K, V], now int64) {
	at := e.Deadline().Earliest()
	if at == entry.Never {
		return
	}
	if s.len == 0 || at < s.base && Now() < s.base {
		s.restartAt(now)
	}
	s.file(e, at)
	s.alarm.setBy(at, now)
}

// Remove takes e out of the schedule, if it is there.
func (s *Schedule[K, V]) Remove(e *entry.Entry[K, V]) {
	d := e.Deadline()
	if d == nil || d.Prev == nil {
		return
	}
	*d.Prev = d.Next
	if d.Next != nil {
		d.Next.Deadline().Prev = d.Prev
	}
	d.Next, d.Prev = nil, nil
	s.len--
}

// Step looks at one entry that may be due, and reports false if there was none. If
// the entry has expired, Step removes and returns it.
func (s *Schedule[K, V]) Step(now int64) (expired *entry.Entry[K, V], more bool) {
	if s.due == nil && (now < s.next || !s.takeSlot(now)) {
		return nil, false
	}
	e := s.due
	s.Remove(e)
	d := e.Deadline()
	if d.Expire(now) {
		return e, true
	}
	if at := d.Earliest(); at != entry.Never {
		s.file(e, at)
	}
	return nil, true
}

// Rearm sets the timer for the next deadline. Each call of wake must lead to one.
func (s *Schedule[K, V]) Rearm() {
	if s.len == 0 {
		s.Clear()
		return
	}
	now := Now()
	at := entry.After(now, minSleep)
	if s.due == nil {
		l, slot := s.first()
		at = max(at, l.earliest[slot])
	}
	s.alarm.at = 0
	s.alarm.setBy(at, now)
}

// StopTimer cancels the next call of wake.
func (s *Schedule[K, V]) StopTimer() { s.alarm.stop() }

// Clear removes every entry, stops the timer and frees the wheel.
func (s *Schedule[K, V]) Clear() {
	s.restartAt(0)
	for s.due != nil {
		s.Remove(s.due)
	}
	s.levels = [levels]*level[K, V]{}
	s.StopTimer()
}

func (s *Schedule[K, V]) file(e *entry.Entry[K, V], at int64) {
	at = max(at, s.base)
	n := (bits.Len64(uint64(at^s.base)|1) - 1) / digitBits
	if s.levels[n] == nil {
		s.levels[n] = new(level[K, V])
	}
	l, slot := s.levels[n], at>>(n*digitBits)%slots
	if l.heads[slot] == nil || at < l.earliest[slot] {
		l.earliest[slot] = at
		l.occupied |= 1 << slot
		s.next = min(s.next, at)
	}
	s.link(e, &l.heads[slot])
}

func (s *Schedule[K, V]) link(e *entry.Entry[K, V], head **entry.Entry[K, V]) {
	d := e.Deadline()
	d.Next, d.Prev = *head, head
	if d.Next != nil {
		d.Next.Deadline().Prev = &d.Next
	}
	*head = e
	s.len++
}

// first returns the earliest slot that has an entry, or a nil level.
func (s *Schedule[K, V]) first() (l *level[K, V], slot int) {
	for _, l := range &s.levels {
		for l != nil && l.occupied != 0 {
			slot := bits.TrailingZeros64(l.occupied)
			if l.heads[slot] != nil {
				return l, slot
			}
			l.occupied &^= 1 << slot
		}
	}
	return nil, 0
}

// takeSlot moves the earliest slot's entries to s.due, if its time has come.
func (s *Schedule[K, V]) takeSlot(now int64) bool {
	l, slot := s.first()
	if l == nil {
		s.next = entry.Never
		return false
	}
	s.next = l.earliest[slot]
	if s.next > now {
		return false
	}
	s.base = s.next
	s.due, l.heads[slot] = l.heads[slot], nil
	s.due.Deadline().Prev = &s.due
	return true
}

// restartAt sets the wheel's time, and leaves all entries to be filed anew. With
// entries, that is needed only when a synctest bubble has put the clock back.
func (s *Schedule[K, V]) restartAt(now int64) {
	for l, slot := s.first(); l != nil; l, slot = s.first() {
		e := l.heads[slot]
		s.Remove(e)
		s.link(e, &s.due)
	}
	s.base = now
}
