package lrudisk

import "time"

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
	for key := s.table.victim(); key != ""; key = s.table.victim() {
		now := time.Now().UnixNano()
		if s.table.expiries.mayRemain(now) {
			v.expirer.warn(v.expirer.finish())
		}
		e, err := s.remove(key, func(key string) *entry { return s.table.evict(key, now) })
		s.dir.WarnUndeleted(err)
		if e != nil { // or else it has stopped being the victim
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
