package catalog

// evict removes the group's least recently accessed objects, passing over the leased ones,
// for as long as over reports true. What is too much for one transaction it leaves to Trim.
func (t *Tx) evict(g group, over func() bool) {
	if !over() {
		return
	}
	for id := range t.queue(g) {
		if id == t.spared || t.cat.held(id) {
			continue
		}
		r := t.follow(id)
		if r == nil || t.leased(r) {
			continue
		}
		if r.lag > 0 {
			t.requeue(r) // the loop will come to it again
			t.setUsage(r)
			continue
		}
		if t.batchFull() {
			t.trimming = max(t.trimming, trimTotals)
			return
		}
		t.unlist(r)
		t.discard(r)
		t.stats.Evictions++
		t.work++
		if !over() {
			return
		}
	}
}

// above returns the test of whether g has more than limit objects.
func (t *Tx) above(g group, limit int64) func() bool {
	return func() bool { return t.count(g) > limit }
}

func (t *Tx) aboveBytes() bool { return t.stats.Bytes > t.limits.Bytes }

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
func (t *Tx) makeRoom(r *Record) {
	t.spared = r.ID
	name := nameGroup(r.Name)
	aboveName, aboveTotal := t.above(name, t.limits.PerName), t.above(everything, t.limits.Total)
	if matches, ok := r.matches(); ok {
		// Saves without EvictBy can leave any number of matches, yet only one goes.
		t.evict(matches, t.above(matches, max(t.limits.PerAttr, t.count(matches)-1)))
		t.evict(matches, aboveName)
	}
	t.evict(name, aboveName)
	t.relieveCrowded()
	t.noteCrowded(name)
	if matches, ok := r.matches(); ok {
		t.evict(matches, aboveTotal)
	}
	t.evict(name, aboveTotal)
	t.evict(everything, aboveTotal)
	t.evict(everything, t.aboveBytes)
}

// noteCrowded records a name that leases keep above its limit, so that later saves try again.
func (t *Tx) noteCrowded(name group) {
	if t.count(name) > t.limits.PerName {
		t.kv.Set(key(tableCrowded, name[:]), nil)
	}
}

// relieveCrowded evicts from the names that noteCrowded has recorded.
func (t *Tx) relieveCrowded() {
	for k := range t.scan(key(tableCrowded), len(group{})) {
		name := group(k)
		over := t.above(name, t.limits.PerName)
		t.evict(name, over)
		if !over() {
			t.kv.Delete(key(tableCrowded, name[:]))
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

func (t *Tx) batchFull() bool { return t.work >= TrimBatch }

// Trim takes the next step of an unfinished eviction, if there is one. It spares the object that
// the eviction makes room for, whose ID may be zero.
func (t *Tx) Trim(spared ID) {
	if t.trimming == trimDone {
		return
	}
	t.spared = spared
	for t.trimming > trimTotals {
		for r := range t.records(t.trimFrom) {
			t.trimFrom = r.ID
			if t.trimming == trimNames {
				name := nameGroup(r.Name)
				t.evict(name, t.above(name, t.limits.PerName))
				t.noteCrowded(name)
			} else if matches, ok := r.matches(); ok && r.status != removed {
				t.evict(matches, t.above(matches, t.limits.PerAttr))
			}
			t.work++
			if t.batchFull() {
				return
			}
		}
		t.trimming--
		t.trimFrom = ID{}
	}
	t.trimming = trimDone // unless evict is cut short
	t.relieveCrowded()
	t.evict(everything, t.above(everything, t.limits.Total))
	t.evict(everything, t.aboveBytes)
}

// Trimming reports whether an eviction is unfinished.
func (v *View) Trimming() bool { return v.trimming != trimDone }
