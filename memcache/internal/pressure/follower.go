package pressure

import (
	"sync"
	"sync/atomic"
	"time"
	"weak"
)

// A Target is a cache that gives way when memory is short. A Follower holds no
// lock while it calls these methods, so calls may overlap.
type Target interface {
	// Shrink evicts all but the given fraction of what the cache holds, and keeps
	// it to that size. It reports whether anything was evicted.
	Shrink(keep float64) bool
	// Grow multiplies the size that Shrink has set by a factor of 1 or more.
	Grow(factor float64)
	// Unshrink lets the cache grow again. It is cheap if there is nothing to undo.
	Unshrink()
}

// A Follower shrinks its target while memory is short. It takes a reading after
// each garbage collection, and is itself collected along with its target.
type Follower struct {
	target Target
	epoch  time.Time
	on     atomic.Bool
	pollAt atomic.Int64 // since epoch

	mu       sync.Mutex
	watching bool   // a call after the next collection is arranged
	short    bool   // memory was short at the last reading
	cycle    uint64 // that of the last reading
}

// A burst of sets can fill memory before the call after a collection is
// scheduled, and memory outside the Go heap causes no collection at all. So
// sets take readings too, this often.
const pollEvery = time.Millisecond

// NewFollower returns a Follower that is off.
func NewFollower(target Target) *Follower { return &Follower{target: target, epoch: time.Now()} }

// On reports whether f is following memory.
func (f *Follower) On() bool { return f.on.Load() }

// Follow turns f on or off. It does not call the target, so the caller may hold
// the target's lock, and must itself undo any shrinking when it turns f off.
func (f *Follower) Follow(on bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.on.Store(on)
	if !on {
		f.short = false
		return
	}
	if !f.watching {
		f.watching = true
		self := weak.Make(f) // watching must not keep a dropped cache alive
		AfterEachGC(func() bool {
			f := self.Value()
			return f != nil && f.afterGC()
		})
	}
}

// afterGC reports whether to go on watching.
func (f *Follower) afterGC() bool {
	f.mu.Lock()
	on := f.On()
	f.watching = on
	f.mu.Unlock()
	if on {
		f.read()
	}
	return on
}

// Poll takes a reading if one is due. The target calls it, with no lock held,
// for each set while f is on. It waits for a collection if memory has run out.
func (f *Follower) Poll() {
	collector.wait()
	now, due := int64(time.Since(f.epoch)), f.pollAt.Load()
	if now >= due && f.pollAt.CompareAndSwap(due, now+int64(pollEvery)) {
		f.read()
	}
}

func (f *Follower) read() {
	r := Read()
	f.React(r)
	collector.collectIfFull(r)
	if !f.On() {
		f.target.Unshrink() // f was turned off meanwhile, perhaps before it shrank the target
	}
}

// Under this load the heap may double before memory is short, so the target
// needs no bound.
const easyLoad = 0.5

// React sizes the target by the shortage or the room that r shows.
func (f *Follower) React(r Reading) {
	switch factor := f.factor(r); {
	case r.Load <= easyLoad:
		f.target.Unshrink()
	case factor > 1:
		f.target.Grow(factor)
	case factor < 1:
		evicted := f.target.Shrink(factor)
		if evicted && r.unpaced {
			collector.collectSoon()
		}
	}
}

// factor returns by what to multiply the target's size.
func (f *Follower) factor(r Reading) float64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	wasShort, lastCycle := f.short, f.cycle
	f.short, f.cycle = r.Load > 1, r.Cycle
	fit := 1 / r.Load // right if the cache is all that takes memory
	switch {
	case f.short && !wasShort:
		return fit
	case r.Cycle == lastCycle:
		return 1 // the last step shows only after a collection
	case !f.short:
		return fit
	}
	// The last step was not enough. Each may cost a collection, so take a large one.
	return min(fit*fit, 0.8)
}
