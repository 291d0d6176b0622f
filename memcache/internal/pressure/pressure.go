// Package pressure measures how close the process is to its memory limit: the
// Go runtime's if one is set, else its control group's, else the machine's.
package pressure

import (
	"cmp"
	"math"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// Of the Go limit, what live memory may take. The collector needs the rest
	// for garbage, and runs ever more often as that shrinks.
	goShare = 0.75
	// Of the system's limit, what may be in use just before a collection.
	systemShare = 0.9
	// Of the same, what this process may take however much the others do.
	// Emptying a small process's caches would relieve nothing.
	leastShare = 0.05
	// Asking the system takes several files, so an answer serves this long.
	systemTTL = 10 * time.Millisecond
)

// A Reading is the state of memory at one moment.
type Reading struct {
	// Load is the memory needed over the memory allowed: above 1, it is short.
	Load float64
	// Cycle counts the collections so far. Dropping Go objects lowers Load only
	// in a later cycle.
	Cycle uint64

	unpaced bool // the collector does not know of the limit
}

// goMemory is what the runtime reports, in bytes.
type goMemory struct {
	limit    uint64 // math.MaxInt64 if there is none
	resident uint64 // all that it has mapped and not given back
	overhead uint64 // the part of that which is neither objects nor free
	live     uint64 // objects that survived the last collection
	peak     uint64 // objects that there will be before the next
}

// systemMemory is what the system reports, in bytes. Zero means unknown.
type systemMemory struct {
	limit uint64
	used  uint64 // by everyone under that limit, less what the system can reclaim
	own   uint64 // the part of that which is this process's
}

// A budget is what the system leaves for the process, and what the process has
// taken of it outside the Go runtime.
type budget struct{ allowed, foreign float64 }

// Memory belongs to the process, so all caches share one set of readings.
var shared = struct {
	sync.Mutex
	samples  [9]metrics.Sample
	budget   budget
	budgetAt time.Time
}{samples: [...]metrics.Sample{
	{Name: "/gc/cycles/total:gc-cycles"},
	{Name: "/gc/gomemlimit:bytes"},
	{Name: "/gc/gogc:percent"},
	{Name: "/gc/heap/live:bytes"},
	{Name: "/gc/heap/goal:bytes"},
	{Name: "/memory/classes/total:bytes"},
	{Name: "/memory/classes/heap/released:bytes"},
	{Name: "/memory/classes/heap/free:bytes"},
	{Name: "/memory/classes/heap/objects:bytes"},
}}

// Read takes a reading, in a few microseconds as a rule.
func Read() Reading {
	shared.Lock()
	defer shared.Unlock()
	metrics.Read(shared.samples[:])
	var v [len(shared.samples)]uint64
	for i, s := range shared.samples {
		v[i] = s.Value.Uint64()
	}
	cycle, limit, gogc, live, goal, total, released, free, objects := v[0], v[1], v[2], v[3], v[4], v[5], v[6], v[7], v[8]
	g := goMemory{limit: limit, resident: total - released, live: live, peak: max(goal, objects)}
	g.overhead = g.resident - free - objects
	if int64(gogc) < 0 {
		g.peak = objects // with GOGC=off there is no goal
	}
	if g.limit != math.MaxInt64 {
		return Reading{Load: g.load(), Cycle: cycle}
	}
	// Abs, because testing/synctest gives some callers another clock.
	if time.Since(shared.budgetAt).Abs() >= systemTTL {
		shared.budget, shared.budgetAt = readSystem().budget(g), time.Now()
	}
	return Reading{Load: g.loadWithin(shared.budget), Cycle: cycle, unpaced: true}
}

func (g goMemory) load() float64 {
	return float64(g.live+g.overhead) / (goShare * float64(max(g.limit, 1)))
}

func (s systemMemory) budget(g goMemory) budget {
	limit, own := float64(s.limit), float64(cmp.Or(s.own, g.resident))
	others := max(0, float64(s.used)-own)
	return budget{max(systemShare*limit-others, leastShare*limit), max(0, own-float64(g.resident))}
}

func (g goMemory) loadWithin(b budget) float64 {
	if b.allowed == 0 {
		return 0
	}
	return (b.foreign + float64(g.overhead+g.peak)) / b.allowed
}

var reclaiming atomic.Bool

// Reclaim sees to it that memory dropped because of r is collected in time. A
// collector that does not know of the limit would let the heap grow past it first.
func (r Reading) Reclaim() {
	if r.unpaced && reclaiming.CompareAndSwap(false, true) {
		go func() {
			defer reclaiming.Store(false)
			debug.FreeOSMemory()
		}()
	}
}

// AfterEachGC calls f on a new goroutine after each garbage collection, until
// it returns false. Between calls there is no goroutine.
func AfterEachGC(f func() bool) {
	// It holds a pointer so that it does not share a block with tiny objects.
	type garbage struct{ _ *byte }
	runtime.AddCleanup(new(garbage), func(f func() bool) {
		go func() {
			if f() {
				AfterEachGC(f)
			}
		}()
	}, f)
}
