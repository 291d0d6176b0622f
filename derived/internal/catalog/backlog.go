package catalog

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/larder/larder/derived/internal/accesslog"
	"github.com/larder/larder/derived/internal/session"
)

// A backlog sums up the records of the access log that the index has yet to take in. Each object is
// then written once, however often it was used.
type backlog struct {
	objects map[ID]*activity
	left    map[session.ID]int64 // when sessions ended all their leases
	counts  Stats
	records int
}

// An activity is what the log says of one object.
type activity struct {
	id      ID
	lastUse int   // the number of that record, from 1, or 0 if there is none
	usedAt  int64 // its time
	holds   []hold
}

// A hold is the last that the log says of one session's lease on an object.
type hold struct {
	session session.ID
	grace   time.Duration
	endedAt int64 // or zero
}

func (b *backlog) add(r *accesslog.Record) {
	if b.records == 0 {
		b.objects, b.left = make(map[ID]*activity), make(map[session.ID]int64)
	}
	b.records++
	b.counts.countRecord(r)
	h := hold{session: session.ID(r.Session), grace: r.Grace}
	switch r.Kind {
	case accesslog.Hit, accesslog.Use:
		a := b.setHold(r.Object, h)
		a.lastUse, a.usedAt = b.records, r.Time
	case accesslog.Release:
		h.endedAt = r.Time
		b.setHold(r.Object, h)
	case accesslog.Leave:
		b.left[h.session] = r.Time
	}
}

func (b *backlog) setHold(id ID, h hold) *activity {
	a := b.objects[id]
	if a == nil {
		a = &activity{id: id}
		b.objects[id] = a
	}
	a.holds = append(slices.DeleteFunc(a.holds, func(old hold) bool { return old.session == h.session }), h)
	return a
}

func (s *Stats) countRecord(r *accesslog.Record) {
	switch r.Kind {
	case accesslog.Hit:
		s.Hits++
	case accesslog.Miss:
		s.Misses++
	}
}

// readBacklog pauses the log and reads it. It returns the position of its end.
func (t *Tx) readBacklog() (end accesslog.Position, err error) {
	if err := t.cat.log.Pause(t.agenda.applied); err != nil {
		return end, err
	}
	applied := t.agenda.applied
	end = t.cat.log.ReadPaused(applied, t.backlog.add)
	if applied.File != 0 && end.File != applied.File && applied.Next < accesslog.Capacity {
		t.coverLostLeases()
	}
	return end, nil
}

// lostLeaseTime is how long a lease is taken to last whose record is lost. It is bounded, since a
// session may live for months, and files that linger are outside the limits.
const lostLeaseTime = time.Hour

// coverLostLeases keeps the present files for a while, if any session may have a handle on them.
func (t *Tx) coverLostLeases() {
	sessions, err := t.cat.opts.Session.List()
	inUse := err != nil || !t.cat.Handles.none()
	for id := range sessions {
		inUse = inUse || id != t.self() && t.Alive(id)
	}
	if inUse {
		t.agenda.keepUntil, t.agenda.keepBelow = after(t.now.UnixNano(), lostLeaseTime), t.nextFile
	}
}

// keptUntil returns when the file of r's blob may be deleted, once no object has it.
func (t *Tx) keptUntil(r *Record, b *Blob) int64 {
	if b.File.Number < t.agenda.keepBelow {
		return max(r.keepUntil, b.keepUntil, t.agenda.keepUntil)
	}
	return max(r.keepUntil, b.keepUntil)
}

// apply moves the backlog to the index. It ends at a position of the log.
func (t *Tx) apply(end accesslog.Position) {
	b := &t.backlog
	byLastUse := func(a, b *activity) int { return cmp.Compare(a.lastUse, b.lastUse) }
	for _, a := range slices.SortedFunc(maps.Values(b.objects), byLastUse) {
		t.applyObject(a)
	}
	for id, at := range b.left {
		t.Leases.endLeases(id, at)
	}
	// An index that has lost its place in the log may have counted these already.
	if end.File == t.agenda.applied.File {
		t.Count(b.counts)
	}
	t.agenda.applied, t.backlog = end, backlog{}
}

func (t *Tx) applyObject(a *activity) {
	r := &Record{ID: a.id}
	if !t.get(key(tableUsages, a.id[:]), &r.usage) {
		return // the index was damaged or set back
	}
	t.Leases.applyHolds(a, &r.usage)
	if a.lastUse > 0 {
		t.queues.use(&r.usage, a.usedAt)
	}
	// Only the queues need the rest of the record.
	if r.lag >= maxLag && t.need(r.key(), r) && r.status != removed {
		t.queues.requeue(r)
	}
	t.setUsage(r)
}

// applyHolds brings u up to date with the leases that the backlog has for an object.
func (l *Leases) applyHolds(a *activity, u *usage) {
	for _, h := range a.holds {
		if endedAt := cmp.Or(h.endedAt, l.tx.backlog.left[h.session]); endedAt != 0 {
			u.holders = slices.DeleteFunc(u.holders, func(id session.ID) bool { return id == h.session })
			u.keepUntil = max(u.keepUntil, endOfGrace(endedAt, h.grace))
		} else {
			l.addHolder(u, h.session, h.grace)
		}
	}
}

// readLog calls visit with each record that is newer than the view. A Tx has none.
func (v *View) readLog(visit func(*accesslog.Record)) { v.cat.readLog(v.agenda.applied, visit) }

func (c *Catalog) readLog(from accesslog.Position, visit func(*accesslog.Record)) {
	if c.log.Follow(from.File) {
		c.log.Read(from, visit)
	}
}

// addLatestUses gives records the times of the accesses that only the log has yet.
func (v *View) addLatestUses(page []*Record) {
	byID := make(map[ID]*Record, len(page))
	for _, r := range page {
		byID[r.ID] = r
	}
	v.readLog(func(logged *accesslog.Record) {
		if r := byID[logged.Object]; r != nil && logged.Kind != accesslog.Release {
			r.usedAt = logged.Time
		}
	})
}

// RenewLog replaces the access log if it is missing, full or cannot be written. It is for an Update
// that a [Visit] could not spare. If this transaction has applied anything, a later one does it, since
// the old file must stay until that has been committed.
func (t *Tx) RenewLog() {
	if t.hadBacklog || !t.cat.log.NeedsRenewal() {
		return
	}
	t.BeforeCommit(func() error {
		// Without a log, each hit is a transaction.
		if start, err := t.cat.log.Renew(); err == nil {
			t.agenda.applied = start
		}
		return nil
	})
}
