package derived

// evict removes the group's least recently accessed objects, passing over the leased ones,
// for as long as over reports true.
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
		t.unlist(r)
		t.discard(r)
		t.stats.Evictions++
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

// A trimPhase says how far the eviction has got that follows a change of limits.
type trimPhase uint8

const (
	trimDone trimPhase = iota
	trimTotals
	trimNames
	trimAttrs
)

// trimBatch is how many objects one step looks at or evicts before it lets others have the lock.
// A step always finishes the name or attribute that it has begun.
const trimBatch = 1024

// trim takes one step toward t.trimming == trimDone.
func (t *txn) trim() {
	evictions, looked := t.stats.Evictions, int64(0)
	inBudget := func() bool { return t.stats.Evictions-evictions+looked < trimBatch }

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
			if looked++; !inBudget() {
				return
			}
		}
	}
	t.relieveCrowded()
	t.evict(everything, func() bool { return inBudget() && (t.stats.Objects > t.limits.total || t.aboveBytes()) })
	if inBudget() {
		t.trimming = trimDone
	}
}

// finishTrim goes on with the eviction that a change of limits has begun.
func (c *Cache) finishTrim() error {
	for done := false; !done; {
		err := c.shed(func(t *txn) error {
			if t.trimming != trimDone {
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
