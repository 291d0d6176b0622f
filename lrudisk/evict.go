package lrudisk

// An evictor keeps the cache within its limits.
type evictor struct {
	task
	store   *store
	expirer *expirer // goes first, so that no live entry is evicted in place of an expired one
}

func newEvictor(g *gate, s *store, x *expirer) *evictor {
	v := &evictor{store: s, expirer: x}
	v.task = task{gate: g, due: func() bool { return s.table.victim() != "" }, run: v.evictAll, warn: s.dir.WarnUndeleted}
	return v
}

// evictOne removes the next victim, and reports false if there is none.
func (v *evictor) evictOne() (freed int64, evicted bool) {
	s := v.store
	if v.expirer.due() || v.expirer.scanning.Load() {
		v.expirer.warn(v.expirer.finish())
	}
	for key := s.table.victim(); key != ""; key = s.table.victim() {
		e, err := s.remove(key, s.table.evict)
		s.dir.WarnUndeleted(err)
		if e != nil { // or else it was used or removed before its lock was free
			return s.opts.cost(e.Values), true
		}
	}
	return 0, false
}

// evictAll cannot fail: a file that cannot be deleted is left to the sweeper.
func (v *evictor) evictAll() error {
	for more := true; more; {
		_, more = v.evictOne()
	}
	return nil
}

// evictBytes is for a writer that has outrun the background. It evicts as much
// as the writer has added, so that nobody waits for a whole oversized cache to
// shrink.
func (v *evictor) evictBytes(added int64) {
	for {
		freed, more := v.evictOne()
		added -= freed
		if added <= 0 || !more {
			return
		}
	}
}
