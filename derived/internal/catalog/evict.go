package catalog

import "iter"

// An Evictor is the part of a [Tx] that keeps the limits. An eviction that is too long for one
// transaction is a trim, which goes on in later ones.
type Evictor struct {
	tx          *Tx
	spared      ID   // the object that it is making room for
	work        int  // objects evicted or looked at, toward TrimBatch
	passedLease bool // victims has left out an object that is leased
}

// victims yields a group's objects that can be evicted, least recently accessed first. It ends
// early, and leaves the rest to Trim, once the transaction has done its share.
func (ev *Evictor) victims(g group) iter.Seq[*Record] {
	return func(yield func(*Record) bool) {
		for id := range ev.tx.queue(g) {
			var r *Record
			if id != ev.spared && !ev.tx.cat.Handles.has(id) {
				r = ev.tx.follow(id)
			}
			if r == nil || ev.tx.Leases.leased(r) {
				ev.passedLease = true
				continue
			}
			if r.lag > 0 {
				ev.tx.queues.requeue(r) // the loop will come to it again
				ev.tx.setUsage(r)
				continue
			}
			if ev.batchFull() {
				ev.tx.trimming = max(ev.tx.trimming, trimTotals)
				return
			}
			if !yield(r) {
				return
			}
		}
	}
}

func (ev *Evictor) evictOne(r *Record) {
	ev.tx.unlist(r)
	ev.tx.discard(r)
	ev.tx.stats.Evictions++
	ev.work++
}

// evict removes a group's victims for as long as over reports true.
func (ev *Evictor) evict(g group, over func() bool) {
	if !over() {
		return
	}
	for r := range ev.victims(g) {
		ev.evictOne(r)
		if !over() {
			return
		}
	}
}

// blockSize is the least space that a file takes, on most file systems.
const blockSize = 4096

// Graces says what becomes of the periods of grace when space is short.
type Graces bool

// The choices for [Evictor.ForSpace].
const (
	KeepGraces  Graces = false
	BreakGraces Graces = true
)

// ForSpace evicts the least recently accessed objects until the files that go take about this many
// bytes, and returns how many it has freed. If the rest is left for another transaction, or it has given
// up files of unknown size, it returns at least what was wanted.
//
// With KeepGraces it passes over the objects whose files would stay. With BreakGraces it starts with
// the files that only a period of grace keeps.
func (ev *Evictor) ForSpace(want int64, graces Graces) (freed int64) {
	t := ev.tx
	t.Files.retryTrash = true
	t.Leases.collectExpired()
	if graces == BreakGraces {
		t.Leases.BreakGraces()
	}
	unmeasured := len(t.Files.trash) > 0
	for r := range ev.victims(everything) {
		var b Blob
		if !t.needBlob(r, &b) || graces == KeepGraces && t.keptUntil(r, &b) > t.now.UnixNano() {
			ev.work++
			continue
		}
		ev.evictOne(r)
		if !b.Shared() {
			freed += max(b.Size, blockSize)
		}
		if freed >= want {
			break
		}
	}
	if graces == BreakGraces {
		t.Leases.BreakGraces()
	}
	if unmeasured || freed > 0 && ev.batchFull() {
		return max(freed, want)
	}
	return freed
}

// above returns the test of whether g has more than limit objects.
func (ev *Evictor) above(g group, limit int64) func() bool {
	return func() bool { return ev.tx.count(g) > limit }
}

func (ev *Evictor) aboveBytes() bool { return ev.tx.stats.Bytes > ev.tx.limits.Bytes }

// matches returns the group that r's EvictBy attribute picks, if it has one.
func (r *Record) matches() (g group, ok bool) {
	if r.EvictBy == "" {
		return g, false
	}
	return attrGroup(r.Name, r.EvictBy, r.Attrs[r.EvictBy]), true
}

// makeRoom evicts what the limits demand now that r is listed. Each limit takes its victims
// from the narrowest group first, and so relieves the wider limits too: unless leases have
// let the cache overflow, the three counts together cost one object.
func (ev *Evictor) makeRoom(r *Record) {
	ev.spared = r.ID
	name := nameGroup(r.Name)
	aboveName, aboveTotal := ev.above(name, ev.tx.limits.PerName), ev.above(everything, ev.tx.limits.Total)
	if matches, ok := r.matches(); ok {
		// Saves without EvictBy can leave any number of matches, yet only one goes.
		ev.evict(matches, ev.above(matches, max(ev.tx.limits.PerAttr, ev.tx.count(matches)-1)))
		ev.evict(matches, aboveName)
	}
	ev.evict(name, aboveName)
	ev.relieveCrowded()
	ev.noteCrowded(name)
	if matches, ok := r.matches(); ok {
		ev.evict(matches, aboveTotal)
	}
	ev.evict(name, aboveTotal)
	ev.evict(everything, aboveTotal)
	ev.evict(everything, ev.aboveBytes)
}

// noteCrowded records a name that leases keep above its limit, so that later saves try again.
func (ev *Evictor) noteCrowded(name group) {
	if ev.tx.count(name) > ev.tx.limits.PerName {
		ev.tx.kv.Set(key(tableCrowded, name[:]), nil)
	}
}

// relieveCrowded evicts from the names that noteCrowded has recorded.
func (ev *Evictor) relieveCrowded() {
	for k := range ev.tx.scan(key(tableCrowded), len(group{})) {
		name := group(k)
		over := ev.above(name, ev.tx.limits.PerName)
		ev.evict(name, over)
		if !over() {
			ev.tx.kv.Delete(key(tableCrowded, name[:]))
		}
	}
}

// A trimPhase says how far a long eviction has got. Such an eviction follows a change of limits,
// or a save that displaces a great many objects. It takes several transactions, and goes through
// the phases from the last to the first.
type trimPhase uint8

const (
	trimDone trimPhase = iota
	trimTotals
	trimNames
	trimAttrs
)

// TrimBatch is how many objects a transaction looks at or evicts before it lets others have the lock.
const TrimBatch = 1024

func (ev *Evictor) batchFull() bool { return ev.work >= TrimBatch }

// Trim takes the next step of an unfinished eviction, if there is one. It spares the object that
// the eviction makes room for, whose ID may be zero.
func (ev *Evictor) Trim(spared ID) {
	if ev.tx.trimming == trimDone {
		return
	}
	ev.spared = spared
	for ev.tx.trimming > trimTotals {
		for r := range ev.tx.records(ev.tx.trimFrom) {
			ev.tx.trimFrom = r.ID
			if ev.tx.trimming == trimNames {
				name := nameGroup(r.Name)
				ev.evict(name, ev.above(name, ev.tx.limits.PerName))
				ev.noteCrowded(name)
			} else if matches, ok := r.matches(); ok && r.status != removed {
				ev.evict(matches, ev.above(matches, ev.tx.limits.PerAttr))
			}
			ev.work++
			if ev.batchFull() {
				return
			}
		}
		ev.tx.trimming--
		ev.tx.trimFrom = ID{}
	}
	ev.tx.trimming = trimDone // unless evict is cut short
	ev.evictExpired()
	ev.relieveCrowded()
	ev.evict(everything, ev.above(everything, ev.tx.limits.Total))
	ev.evict(everything, ev.aboveBytes)
}

// Trimming reports whether an eviction is unfinished.
func (v *View) Trimming() bool { return v.trimming != trimDone }
