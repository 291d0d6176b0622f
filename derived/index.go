package derived

import (
	"encoding/binary"
	"iter"
	"math/rand/v2"
	"time"
)

// groups returns those that r belongs to, the one of everything first.
func (r *record) groups() []group {
	groups := append(make([]group, 0, 2+len(r.Attrs)), everything, nameGroup(r.Name))
	for k, v := range r.Attrs {
		groups = append(groups, attrGroup(r.Name, k, v))
	}
	return groups
}

func queueKey(g group, tick uint64) []byte { return key(tableQueues, g[:], bigEndian(tick)) }

// queue yields a group's objects, least recently accessed first but for their lags.
func (t *txn) queue(g group) iter.Seq[ID] {
	return func(yield func(ID) bool) {
		for _, v := range t.scan(key(tableQueues, g[:]), 8) {
			var id ID
			if !t.decode(v, &id) || !yield(id) {
				return
			}
		}
	}
}

func (t *txn) count(g group) int64 {
	if g == everything {
		return t.stats.Objects
	}
	var n number
	t.get(key(tableCounts, g[:]), &n)
	return int64(n)
}

func (t *txn) addCount(g group, delta int64) {
	switch n := number(t.count(g) + delta); {
	case g == everything:
		t.stats.Objects = int64(n)
	case n == 0:
		t.tx.Delete(key(tableCounts, g[:]))
	default:
		t.set(key(tableCounts, g[:]), &n)
	}
}

// stampAccess gives r the next tick and a time later than every earlier access. Only a clock
// that has been set back by a second or more makes the times, but never the ticks, go back.
func (t *txn) stampAccess(r *record) {
	now := t.now.UnixNano()
	if now <= t.lastTime && t.lastTime-now < int64(time.Second) {
		now = t.lastTime + 1
	}
	t.tick++
	t.lastTime = now
	r.tick, r.usedAt = t.tick, now
}

// identify makes r a new object. Its ID is its tick, so that IDs sort in the order of saving,
// and then random bits, because a power loss or a damaged index can set the ticks back.
func (t *txn) identify(r *record) {
	t.stampAccess(r)
	r.Saved = time.Unix(0, r.usedAt)
	binary.BigEndian.PutUint64(r.ID[:8], r.tick)
	binary.BigEndian.PutUint64(r.ID[8:], rand.Uint64())
}

// maxLag lets most accesses to a busy object leave its queues alone. The order stays exact, because
// an eviction requeues the laggards that it meets, and there are at most this many before a victim.
const maxLag = 8192

// touch makes r the most recently accessed object. The caller writes its usage.
func (t *txn) touch(r *record) {
	queued := r.tick - r.lag
	t.stampAccess(r)
	if r.lag = r.tick - queued; r.lag >= maxLag {
		t.requeue(r)
	}
}

// requeue moves r to its true place in its queues. The caller writes its usage.
func (t *txn) requeue(r *record) {
	for _, g := range r.groups() {
		t.tx.Delete(queueKey(g, r.tick-r.lag))
		t.tx.Set(queueKey(g, r.tick), r.ID[:])
	}
	r.lag = 0
}

// list makes the new object r the one that Get finds. The caller writes the record.
func (t *txn) list(r *record) {
	s := r.slot()
	if old := t.current(s); old != nil {
		old.status = superseded
		t.set(old.key(), old)
		if old.Digest != r.Digest {
			t.tx.Set(key(tableSuperseded, s[:], old.Digest[:], old.ID[:]), nil)
		}
	}
	t.tx.Set(key(tableCurrent, s[:]), r.ID[:])
	for _, g := range r.groups() {
		t.tx.Set(queueKey(g, r.tick), r.ID[:])
		t.addCount(g, +1)
	}
}

// unlist takes r out of sight. The caller writes or discards the record.
func (t *txn) unlist(r *record) {
	if s := r.slot(); r.status == current {
		t.tx.Delete(key(tableCurrent, s[:]))
	} else {
		t.tx.Delete(key(tableSuperseded, s[:], r.Digest[:], r.ID[:]))
	}
	for _, g := range r.groups() {
		t.tx.Delete(queueKey(g, r.tick-r.lag))
		t.addCount(g, -1)
	}
}

// remove takes r away at once, and its content when the last lease on it ends.
func (t *txn) remove(r *record) {
	t.unlist(r)
	if t.leased(r) {
		t.hide(r)
		t.set(r.key(), r)
		t.setUsage(r)
	} else {
		t.discard(r)
	}
}

// hide marks an unlisted, leased record as removed. The caller writes it.
func (t *txn) hide(r *record) {
	r.status = removed
	t.tx.Set(key(tableRemoved, r.ID[:]), nil)
}

// discard forgets an unlisted record, and its blob if no other has it.
func (t *txn) discard(r *record) {
	t.tx.Delete(r.key())
	t.tx.Delete(key(tableUsages, r.ID[:]))
	if r.status == removed {
		t.tx.Delete(key(tableRemoved, r.ID[:]))
	}
	var b blob
	if !t.need(r.blobKey(), &b) {
		return
	}
	b.keepUntil = max(b.keepUntil, r.keepUntil)
	if b.refs--; b.refs > 0 {
		t.set(r.blobKey(), &b)
		return
	}
	t.tx.Delete(r.blobKey())
	t.stats.Bytes -= b.size
	if b.keepUntil > t.now.UnixNano() {
		t.expireAt(b.keepUntil, key(tableFiles, bigEndian(b.file)))
	} else {
		t.throwAway(b.file)
	}
}
