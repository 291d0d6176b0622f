// Package expiry keeps entries in the order of their deadlines, and wakes their
// owner when the earliest has passed.
//
//	var s expiry.Schedule[K, V]
//	s.Init(clock, wake)
//	s.Set(e, time.Minute)
//
//	// In wake, under the lock:
//	for e := s.Due(); e != nil; e = s.Due() {
//		s.Cancel(e)
//	}
//	s.Rearm()
package expiry

import (
	"container/heap"
	"math"
	"time"

	"github.com/larder/larder/memcache/internal/entry"
)

// A Clock tells the time in nanoseconds since it was made.
type Clock struct{ epoch time.Time }

// NewClock returns a Clock that starts now.
func NewClock() Clock { return Clock{time.Now()} }

// Now returns the time.
func (c *Clock) Now() int64 { return int64(time.Since(c.epoch)) }

// minSleep keeps a stream of deadlines from becoming a stream of wake-ups.
// Readers check deadlines themselves, so it delays only Finalize.
const minSleep = time.Millisecond

// A Schedule is not safe for concurrent use.
type Schedule[K comparable, V any] struct {
	clock  Clock
	heap   deadlineHeap[K, V]
	wake   func()
	timer  *time.Timer
	wakeAt int64 // zero if the timer is not set
}

// Init prepares s to call wake, on a goroutine of its own, when an entry is due.
func (s *Schedule[K, V]) Init(clock Clock, wake func()) { s.clock, s.wake = clock, wake }

// Len returns the number of entries that have a deadline.
func (s *Schedule[K, V]) Len() int { return len(s.heap) }

// Has reports whether e is in the schedule.
func (s *Schedule[K, V]) Has(e *entry.Entry[K, V]) bool {
	d := e.Deadline()
	return d != nil && d.Index < len(s.heap) && s.heap[d.Index] == d
}

// Set makes e expire after ttl, or never if that is zero.
func (s *Schedule[K, V]) Set(e *entry.Entry[K, V], ttl time.Duration) {
	d := e.Deadline()
	if ttl == 0 {
		if d != nil {
			s.Cancel(e)
			e.SetDeadline(nil)
		}
		return
	}
	now := s.clock.Now()
	at := now + min(int64(ttl), math.MaxInt64-now)
	if d == nil {
		d = new(entry.Deadline[K, V])
		e.SetDeadline(d) // a reader that finds it passed asks again under the lock
	}
	d.At.Store(at)
	if d.Entry == nil {
		d.Entry = e
		heap.Push(&s.heap, d)
	} else {
		heap.Fix(&s.heap, d.Index)
	}
	s.wakeBy(at, now)
}

// Cancel takes e out of the schedule, if it is there.
func (s *Schedule[K, V]) Cancel(e *entry.Entry[K, V]) {
	if d := e.Deadline(); d != nil && d.Entry != nil {
		heap.Remove(&s.heap, d.Index)
	}
}

// Due returns an entry whose deadline has passed, or nil if there is none.
func (s *Schedule[K, V]) Due() *entry.Entry[K, V] {
	if len(s.heap) == 0 || s.heap[0].At.Load() > s.clock.Now() {
		return nil
	}
	return s.heap[0].Entry
}

// Rearm sets the timer for the next deadline. Each call of wake must lead to one.
func (s *Schedule[K, V]) Rearm() {
	s.wakeAt = 0
	if len(s.heap) > 0 {
		now := s.clock.Now()
		s.wakeBy(max(s.heap[0].At.Load(), now+int64(minSleep)), now)
	}
}

// wakeBy has the timer fire no later than at.
func (s *Schedule[K, V]) wakeBy(at, now int64) {
	if s.wakeAt != 0 && s.wakeAt <= at {
		return
	}
	s.wakeAt = at
	if s.timer == nil {
		s.timer = time.AfterFunc(time.Duration(at-now), s.wake)
	} else {
		s.timer.Reset(time.Duration(at - now))
	}
}

// StopTimer cancels the next call of wake.
func (s *Schedule[K, V]) StopTimer() {
	if s.timer != nil {
		s.timer.Stop()
	}
	s.timer, s.wakeAt = nil, 0
}

// Clear forgets all deadlines.
func (s *Schedule[K, V]) Clear() {
	for _, d := range s.heap {
		d.Entry = nil
	}
	s.heap = nil
	s.StopTimer()
}

type deadlineHeap[K comparable, V any] []*entry.Deadline[K, V]

func (h deadlineHeap[K, V]) Len() int           { return len(h) }
func (h deadlineHeap[K, V]) Less(i, j int) bool { return h[i].At.Load() < h[j].At.Load() }

func (h deadlineHeap[K, V]) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].Index, h[j].Index = i, j
}

func (h *deadlineHeap[K, V]) Push(x any) {
	d := x.(*entry.Deadline[K, V])
	d.Index = len(*h)
	*h = append(*h, d)
}

func (h *deadlineHeap[K, V]) Pop() any {
	last := len(*h) - 1
	d := (*h)[last]
	(*h)[last], d.Entry = nil, nil
	*h = (*h)[:last]
	return d
}
