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
	short    bool   // the target has been shrunk
	cycle    uint64 // when it last was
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
// for each entry that it allocates while f is on.
func (f *Follower) Poll() {
	now, due := int64(time.Since(f.epoch)), f.pollAt.Load()
	if now >= due && f.pollAt.CompareAndSwap(due, now+int64(pollEvery)) {
		f.read()
	}
}

func (f *Follower) read() {
	f.React(Read())
	if !f.On() {
		f.target.Unshrink() // f was turned off meanwhile, perhaps before it shrank the target
	}
}

// React shrinks the target in proportion to the shortage that r shows.
func (f *Follower) React(r Reading) {
	switch keep := f.fractionToKeep(r); {
	case r.Load <= 1:
		f.target.Unshrink()
	case keep < 1 && f.target.Shrink(keep):
		r.Reclaim()
	}
}

func (f *Follower) fractionToKeep(r Reading) float64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	wasShort, lastCycle := f.short, f.cycle
	f.short, f.cycle = r.Load > 1, r.Cycle
	keep := 1 / r.Load // enough if the cache is all that takes memory
	switch {
	case !f.short:
		return 1
	case !wasShort:
		return keep
	case r.Cycle == lastCycle:
		return 1 // what was evicted has yet to be collected
	}
	// The last step was not enough. Each may cost a collection, so take a large one.
	return min(keep*keep, 0.8)
}
