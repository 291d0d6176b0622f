package derived

// evict removes the group's least recently accessed objects, passing over the leased ones,
// for as long as over reports true. What is too much for one transaction it leaves to trim.
func (t *txn) evict(g group, over func() bool) {
	if !over() {
		return
	}
	for id := range t.queue(g) {
		if id == t.spared || t.c.leases[id].handles > 0 {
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
		if t.spent() {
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
func (t *txn) above(g group, limit int64) func() bool {
	return func() bool { return t.count(g) > limit }
}

func (t *txn) aboveBytes() bool { return t.stats.Bytes > t.limits.bytes }

// matches returns the group that r's EvictBy attribute picks, if it has one.
func (r *record) matches() (g group, ok bool) {
	if r.evictBy == "" {
		return g, false
	}
	return attrGroup(r.Name, r.evictBy, r.Attrs[r.evictBy]), true
}

// makeRoom evicts what the limits demand now that r is listed. Each limit takes its victims
// from the narrowest group first, and so relieves the wider limits too: unless leases have
// let the cache overflow, the three counts together cost one object.
func (t *txn) makeRoom(r *record) {
	t.spared = r.ID
	name := nameGroup(r.Name)
	aboveName, aboveTotal := t.above(name, t.limits.perName), t.above(everything, t.limits.total)
	if matches, ok := r.matches(); ok {
		// Saves without EvictBy can leave any number of matches, yet only one goes.
		t.evict(matches, t.above(matches, max(t.limits.perAttr, t.count(matches)-1)))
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

// noteCrowded leaves a name that leases keep above its limit to later saves.
func (t *txn) noteCrowded(name group) {
	if t.count(name) > t.limits.perName {
		t.tx.Set(key(tableCrowded, name[:]), nil)
	}
}

func (t *txn) relieveCrowded() {
	for k := range t.scan(key(tableCrowded), len(group{})) {
		name := group(k)
		over := t.above(name, t.limits.perName)
		if t.evict(name, over); !over() {
			t.tx.Delete(key(tableCrowded, name[:]))
		}
	}
}

// A trimPhase says how far an eviction has got that takes several transactions: the one after a
// change of limits, or the one for a save that displaces a great many objects.
type trimPhase uint8

const (
	trimDone trimPhase = iota
	trimTotals
	trimNames
	trimAttrs
)

// trimBatch is how many objects a transaction looks at or evicts before it lets others have the lock.
const trimBatch = 1024

func (t *txn) spent() bool { return t.work >= trimBatch }

// trim takes one step toward t.trimming == trimDone.
func (t *txn) trim() {
	for ; t.trimming > trimTotals; t.trimming, t.trimFrom = t.trimming-1, (ID{}) {
		for r := range t.records(t.trimFrom) {
			t.trimFrom = r.ID
			if t.trimming == trimNames {
				name := nameGroup(r.Name)
				t.evict(name, t.above(name, t.limits.perName))
				t.noteCrowded(name)
			} else if matches, ok := r.matches(); ok && r.status != removed {
				t.evict(matches, t.above(matches, t.limits.perAttr))
			}
			if t.work++; t.spent() {
				return
			}
		}
	}
	t.trimming = trimDone // unless evict is cut short
	t.relieveCrowded()
	t.evict(everything, t.above(everything, t.limits.total))
	t.evict(everything, t.aboveBytes)
}

// finishTrim takes the steps that remain. It spares the object that they make room for, if any.
func (c *Cache) finishTrim(spared ID) error {
	for done := false; !done; {
		err := c.shed(func(t *txn) error {
			if t.spared = spared; t.trimming != trimDone {
				t.trim()
			}
			done = t.trimming == trimDone
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}
