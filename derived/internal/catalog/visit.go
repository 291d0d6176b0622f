package catalog

import (
	"errors"
	"sync"
	"time"

	"github.com/larder/larder/derived/internal/accesslog"
	"github.com/larder/larder/internal/store"
)

// A Visit is a [View] that can record one thing, in the access log: an access, a miss or the end of
// leases. It takes no file lock, and is as exact as a transaction, since the next one begins with
// what the log has.
//
// Its function returns the result of one of its methods, or [ErrNeedsUpdate].
type Visit struct {
	View
	ticket  accesslog.Ticket
	peeking bool // it has not checked that the index is still in place
}

// errOvertaken means that a transaction has begun since the ticket of a visit was taken.
var errOvertaken = errors.New("a transaction came between")

// errNeedsProbe has a visit run again, after a check that the index is still in place.
var errNeedsProbe = errors.New("the index may have been replaced")

// A lastProbe spares most hits the system call that notices a deleted index, which was 15% of a hit in
// a build. A hit looks at the file of content anyway, and a new index would have paused the access log.
// What is left is a folder that has lost its index and its log but not its content, which is noticed
// within probeInterval.
type lastProbe struct {
	mu     sync.Mutex // a leaf
	ticket accesslog.Ticket
	at     time.Time
}

const probeInterval = 10 * time.Millisecond

func (p *lastProbe) isFresh(ticket accesslog.Ticket) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return ticket == p.ticket && time.Since(p.at) < probeInterval
}

func (p *lastProbe) note(ticket accesslog.Ticket) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.ticket, p.at = ticket, time.Now()
}

// A visit that meets a transaction waits for its end. If it became a transaction itself, it would
// pause the log for the next, and a crowd of hits would never get back to the log.
const (
	visitTries = 4
	visitPause = 50 * time.Microsecond
)

// Visit runs fn, and may run it again. It reports false if nothing was recorded, and the work needs
// an Update.
func (c *Catalog) Visit(fn func(*Visit) error) bool {
	for try := range visitTries {
		ticket, state := c.log.Ticket()
		err := c.runVisit(ticket, state == accesslog.Open && c.probe.isFresh(ticket), fn)
		if errors.Is(err, errNeedsProbe) {
			err = c.runVisit(ticket, false, fn)
		}
		if !errors.Is(err, errOvertaken) {
			return err == nil
		}
		if try > 0 && state == accesslog.Unusable {
			break
		}
		if state == accesslog.Paused { // for one of this Catalog's own, the view has waited
			time.Sleep(visitPause)
		}
	}
	return false
}

// VisitAnyway is like Visit, but records even while a transaction is running, which then does not know
// of the record. It is for when that transaction has taken too long to wait for.
func (c *Catalog) VisitAnyway(fn func(*Visit) error) bool {
	return c.runVisit(accesslog.Ticket{}, false, func(v *Visit) error {
		v.ticket = accesslog.Anyway(v.agenda.applied.File)
		c.log.Follow(v.ticket.File)
		return fn(v)
	}) == nil
}

func (c *Catalog) runVisit(ticket accesslog.Ticket, peek bool, fn func(*Visit) error) error {
	run := func(kv *store.Tx) error {
		v := &c.visit
		*v = Visit{View{cat: c, kv: kv, value: v.value, coder: v.coder}, ticket, peek}
		if !v.load() || v.expiryDue() {
			return ErrNeedsUpdate
		}
		c.noteStats(&v.View)
		return fn(v)
	}
	if peek {
		return c.index.Peek(run)
	}
	err := c.index.View(run)
	if err == nil {
		c.probe.note(ticket)
	}
	return err
}

// Access is [Tx.Access]. With hit, it counts as one.
func (v *Visit) Access(e *Entry, hit bool) error {
	if v.Expired(e) {
		return ErrNeedsUpdate // only the log can tell whether it has been used since
	}
	kind := accesslog.Use
	if hit {
		kind = accesslog.Hit
	}
	at, err := v.record(kind, e.ID)
	if err == nil {
		e.usedAt = at
		v.cat.Handles.add(e.ID, +1, v.header.generation)
	}
	return err
}

// Miss ends a look-up that has found nothing. With counted, it counts as a miss.
func (v *Visit) Miss(counted bool) error {
	if v.peeking {
		return errNeedsProbe
	}
	if !counted {
		return v.Err()
	}
	_, err := v.record(accesslog.Miss, ID{})
	return err
}

// Release is [Leases.Release].
func (v *Visit) Release(e *Entry) error {
	switch {
	case v.cat.Handles.has(e.ID):
		return nil
	case v.Expired(e) || v.has(key(tableRemoved, e.ID[:])):
		return ErrNeedsUpdate // only the lease may have kept it
	}
	_, err := v.record(accesslog.Release, e.ID)
	return err
}

// Leave is [Tx.Leave], for a session that leaves nothing to be cleared up.
func (v *Visit) Leave() error {
	holder := v.has(sessionKey(tableHolders, v.self()))
	switch {
	case v.UpkeepDue() || v.cat.hasLitter() || holder && v.anyRemoved():
		return ErrNeedsUpdate
	case !holder && v.cat.Handles.none():
		return nil
	}
	_, err := v.record(accesslog.Leave, ID{})
	return err
}

// anyRemoved reports whether any object is kept only by a lease.
func (v *View) anyRemoved() bool {
	for range v.scan(key(tableRemoved), len(ID{})) {
		return true
	}
	return false
}

// record appends to the log, and returns the time of the record.
func (v *Visit) record(kind accesslog.Kind, id ID) (at int64, err error) {
	if err := v.Err(); err != nil {
		return 0, err
	}
	// The index names the file that its transactions pause.
	if file := v.agenda.applied.File; file == 0 || v.ticket.File != file && !v.cat.log.Follow(file) {
		return 0, ErrNeedsUpdate
	}
	r := accesslog.Record{
		Kind: kind, Object: id, Session: uint64(v.self()), Grace: v.cat.opts.Grace,
		Time: accesslog.Later(time.Now().UnixNano(), v.lastTime),
	}
	v.ticket.First = v.agenda.applied.Next
	if !v.cat.log.Append(v.ticket, &r) {
		return 0, errOvertaken
	}
	return r.Time, nil
}
