package catalog

import (
	"iter"
	"time"
)

// Each group has a queue of its objects, ordered by the tick of their last access, and a count.

// maxLag lets most accesses to a busy object leave its queues alone: the object stays where it was,
// and its usage says by how many ticks it lags. The order is still exact, because an eviction
// requeues the lagging objects that it meets, and there are at most this many before a victim.
const maxLag = 8192

// groups returns those that r belongs to, the one of everything first.
func (r *Record) groups() []group {
	groups := append(make([]group, 0, 2+len(r.Attrs)), everything, nameGroup(r.Name))
	for k, v := range r.Attrs {
		groups = append(groups, attrGroup(r.Name, k, v))
	}
	return groups
}

// queue yields a group's objects, least recently accessed first except for those that lag.
func (v *View) queue(g group) iter.Seq[ID] {
	return func(yield func(ID) bool) {
		for _, value := range v.scan(key(tableQueues, g[:]), 8) {
			var id ID
			if !v.decode(value, &id) || !yield(id) {
				return
			}
		}
	}
}

func (v *View) count(g group) int64 {
	if g == everything {
		return v.stats.Objects
	}
	var n number
	v.get(key(tableCounts, g[:]), &n)
	return int64(n)
}

func (t *Tx) addCount(g group, delta int64) {
	switch n := number(t.count(g) + delta); {
	case g == everything:
		t.stats.Objects = int64(n)
	case n == 0:
		t.kv.Delete(key(tableCounts, g[:]))
	default:
		t.set(key(tableCounts, g[:]), &n)
	}
}

func (t *Tx) enqueue(r *Record) {
	for _, g := range r.groups() {
		t.kv.Set(queueKey(g, r.tick-r.lag), r.ID[:])
		t.addCount(g, +1)
	}
}

func (t *Tx) dequeue(r *Record) {
	for _, g := range r.groups() {
		t.kv.Delete(queueKey(g, r.tick-r.lag))
		t.addCount(g, -1)
	}
}

// requeue moves r to its true place in its queues. The caller writes its usage.
func (t *Tx) requeue(r *Record) {
	for _, g := range r.groups() {
		t.kv.Delete(queueKey(g, r.tick-r.lag))
		t.kv.Set(queueKey(g, r.tick), r.ID[:])
	}
	r.lag = 0
}

// nextTick gives r the next tick, and a time later than every earlier access. Only a clock that has
// been set back by a second or more makes the times go back. The ticks never do.
func (t *Tx) nextTick(r *Record) {
	now := t.now.UnixNano()
	if now <= t.lastTime && t.lastTime-now < int64(time.Second) {
		now = t.lastTime + 1
	}
	t.tick++
	t.lastTime = now
	r.tick, r.usedAt = t.tick, now
}

// Access makes e the most recently used object, and leases it for one handle.
func (t *Tx) Access(e *Entry) {
	queuedAt := e.tick - e.lag
	t.nextTick(&e.Record)
	e.lag = e.tick - queuedAt
	if e.lag >= maxLag {
		t.requeue(&e.Record)
	}
	t.Lease(e)
}
