// Package pressure shrinks a cache while the process is short of memory. The
// limit is the lowest of the Go runtime's, the control group's and the machine's.
//
// A [Follower] keeps the cache so small that the heap stays under the limit
// until the next collection. A collector that does not know of the limit cannot
// be relied on for that, so should memory in use reach the limit all the same,
// sets wait for a collection.
package pressure

import (
	"cmp"
	"math"
	"runtime"
	"runtime/metrics"
	"sync"
	"time"
)

const (
	// Of the Go limit, what live memory may take. The collector needs the rest
	// for garbage, and runs ever more often as that shrinks.
	goShare = 0.75
	// Of the system's limit, what may be in use at all.
	systemShare = 0.9
	// A reserve comes off that, for the program's code and for what is allocated
	// between two readings. Without it, RSS came within 4 MiB of a limit of 128.
	reserve, maxReserveShare = 16 << 20, 0.125
	// Of what that leaves the process, what the collector may aim for. It
	// overshoots its goal by up to a tenth, and sets should not have to wait.
	goalShare = 0.88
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
	// resident is the memory in use now, garbage included, over the most that may
	// be. It is zero unless unpaced.
	resident float64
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
	lower uint64 // the lowest limit of all, if that is another, which leaves the process more
}

// An allowance is what the system leaves for the process, in bytes.
type allowance struct {
	limit   uint64 // the lowest of the system's; zero if unknown
	allowed float64
	foreign float64 // what the process has taken of that outside the Go runtime
}

// Memory belongs to the process, so all caches share one set of readings.
var shared = struct {
	sync.Mutex
	samples   [9]metrics.Sample
	allowance allowance
	readAt    time.Time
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
	// Abs, because testing/synctest gives some callers another clock.
	if time.Since(shared.readAt).Abs() >= systemTTL {
		shared.allowance, shared.readAt = readSystem().allowance(g), time.Now()
	}
	r := g.within(shared.allowance)
	r.Cycle = cycle
	return r
}

func (s systemMemory) allowance(g goMemory) allowance {
	limit, own := float64(s.limit), float64(cmp.Or(s.own, g.resident))
	others := max(0, float64(s.used)-own)
	usable := systemShare*limit - min(reserve, maxReserveShare*limit)
	return allowance{cmp.Or(s.lower, s.limit), max(usable-others, leastShare*limit), max(0, own-float64(g.resident))}
}

// within compares g with the Go limit if that is the lower, and otherwise with a.
func (g goMemory) within(a allowance) Reading {
	switch {
	case g.limit != math.MaxInt64 && (a.limit == 0 || g.limit <= a.limit):
		return Reading{Load: float64(g.live+g.overhead) / (goShare * float64(max(g.limit, 1)))}
	case a.limit == 0:
		return Reading{unpaced: true}
	}
	return Reading{
		Load:     (a.foreign + float64(g.overhead+g.peak)) / (goalShare * a.allowed),
		unpaced:  true,
		resident: (a.foreign + float64(g.resident)) / a.allowed,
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
