package catalog

import (
	"iter"

	"github.com/larder/larder/derived/internal/accesslog"
)

// queues is the part of a [Tx] that keeps the order of access. Each group has a queue of its
// objects, ordered by the tick of their last access, and a count.
type queues struct{ tx *Tx }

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

func (q *queues) addCount(g group, delta int64) {
	switch n := number(q.tx.count(g) + delta); {
	case g == everything:
		q.tx.stats.Objects = int64(n)
	case n == 0:
		q.tx.kv.Delete(key(tableCounts, g[:]))
	default:
		q.tx.set(key(tableCounts, g[:]), &n)
	}
}

func (q *queues) enqueue(r *Record) {
	for _, g := range r.groups() {
		q.tx.kv.Set(queueKey(g, r.tick-r.lag), r.ID[:])
		q.addCount(g, +1)
	}
}

func (q *queues) dequeue(r *Record) {
	for _, g := range r.groups() {
		q.tx.kv.Delete(queueKey(g, r.tick-r.lag))
		q.addCount(g, -1)
	}
}

// requeue moves r to its true place in its queues. The caller writes its usage.
func (q *queues) requeue(r *Record) {
	for _, g := range r.groups() {
		q.tx.kv.Delete(queueKey(g, r.tick-r.lag))
		q.tx.kv.Set(queueKey(g, r.tick), r.ID[:])
	}
	r.lag = 0
}

// now returns the time for an access, which is later than every earlier one.
func (q *queues) now() int64 { return accesslog.Later(q.tx.now.UnixNano(), q.tx.lastTime) }

// nextTick gives u the next tick and a time. Unlike the times, the ticks never go back.
func (q *queues) nextTick(u *usage, at int64) {
	q.tx.tick++
	q.tx.lastTime = at
	u.tick, u.usedAt = q.tx.tick, at
}

// Access makes e the most recently used object, and leases it for one handle.
func (t *Tx) Access(e *Entry) {
	t.queues.useNow(&e.Record)
	t.Leases.Take(e)
}

// RecordUse makes up for an access that could not be recorded when it happened. It takes no lease,
// but starts the period of grace.
func (t *Tx) RecordUse(id ID) {
	if r := new(Record); t.readRecord(id, r) && r.status != removed {
		t.queues.useNow(r)
		r.keepUntil = max(r.keepUntil, endOfGrace(t.now.UnixNano(), t.cat.opts.Grace))
		t.setUsage(r)
	}
}

// use makes an object the most recently used. The caller requeues it if it lags too far, and writes
// its usage.
func (q *queues) use(u *usage, at int64) {
	queuedAt := u.tick - u.lag
	q.nextTick(u, at)
	u.lag = u.tick - queuedAt
}

// useNow is use for a whole record. The caller writes its usage.
func (q *queues) useNow(r *Record) {
	q.use(&r.usage, q.now())
	if r.lag >= maxLag {
		q.requeue(r)
	}
}
