package derived

import (
	"cmp"
	"context"
	"errors"
	"io/fs"

	"github.com/larder/larder/derived/internal/blobs"
	"github.com/larder/larder/derived/internal/catalog"
	"github.com/larder/larder/derived/internal/lookup"
	"github.com/larder/larder/derived/internal/platform"
)

// Get returns a handle on the latest object saved with this name and exactly these attributes.
// If that has gone, or never was, Get asks [Options.Remote], and then returns [ErrNotFound].
//
// A hit takes no lock as a rule. It needs neither room on the disk nor the right to write, and waits
// only a moment for a process that is stopped. If the access cannot be recorded then, it is recorded later.
func (c *Cache) Get(ctx context.Context, name string, attrs Attrs) (*Handle, error) {
	h, err := c.get(ctx, name, attrs)
	return h, wrap("get", name, err)
}

func (c *Cache) get(ctx context.Context, name string, attrs Attrs) (*Handle, error) {
	if err := checkName(name, attrs); err != nil {
		return nil, err
	}
	if err := c.local.life.ready(ctx); err != nil {
		return nil, err
	}
	slot := catalog.SlotOf(name, attrs)
	h, err := c.lookUp(ctx, slot)
	if h != nil || err != nil {
		return h, err
	}
	if c.remote == nil || lookup.Asks(ctx, lookup.Local) {
		return nil, ErrNotFound
	}
	return c.fetch(ctx, slot, name, attrs)
}

// lookUp is the local part of Get and GetOrBuild. The handle is nil after a miss.
func (c *Cache) lookUp(ctx context.Context, slot catalog.Slot) (*Handle, error) {
	h, err := c.local.lookUp(ctx, func(v *catalog.View) *catalog.Entry {
		c.loads.detachIfRevoked(slot, v)
		return v.Current(slot)
	})
	c.noteUse(h)
	return h, err
}

// Open returns a handle on the object with this ID, superseded or not, or [ErrNotFound].
func (c *Cache) Open(id ID) (*Handle, error) {
	h, err := c.local.acquire(context.Background(), func(v *catalog.View) *catalog.Entry { return v.Object(catalog.ID(id)) })
	if h == nil {
		return nil, wrap("open", id.String(), cmp.Or(err, ErrNotFound))
	}
	return h, nil
}

// A finder picks an object from the catalog, or returns nil.
type finder func(*catalog.View) *catalog.Entry

// lookUp accesses the object that find picks, and counts a hit or a miss. After a miss the handle is nil.
func (d *directory) lookUp(ctx context.Context, find finder) (*Handle, error) {
	return d.hold(ctx, search{find: find, counted: !lookup.Asks(ctx, lookup.Uncounted), pathOnly: lookup.Asks(ctx, lookup.PathOnly)})
}

// acquire is like lookUp, but counts nothing.
func (d *directory) acquire(ctx context.Context, find finder) (*Handle, error) {
	return d.hold(ctx, search{find: find})
}

// A search is one call of lookUp or acquire.
type search struct {
	find     finder
	counted  bool
	pathOnly bool // see [lookup.PathOnly]
}

// counts returns what the search adds to the statistics if it ends with h.
func (s search) counts(h *Handle) catalog.Stats {
	switch {
	case !s.counted:
		return catalog.Stats{}
	case h != nil:
		return catalog.Stats{Hits: 1}
	}
	return catalog.Stats{Misses: 1}
}

// hold tries three ways to a handle. The usual one is a visit. A transaction deals with whatever is
// out of the ordinary. If the catalog cannot be written soon, the handle gets a pin for a lease.
func (d *directory) hold(ctx context.Context, s search) (*Handle, error) {
	if h, done := d.holdByVisit(s); done {
		return h, nil
	}
	h, err := d.holdByUpdate(ctx, s)
	switch {
	case err == nil:
		return h, nil
	case d.life.ended():
		return nil, ErrClosed
	case ctx.Err() == nil:
		d.warn(warnUnrecorded, err)
	}
	return d.holdByPin(s)
}

func (d *directory) holdByVisit(s search) (h *Handle, done bool) {
	if d.life.ended() || d.session.Join() != nil { // a lease counts only for a session that is alive
		return nil, false
	}
	var e *catalog.Entry
	var unchanged bool
	done = d.updater.visit(func(v *catalog.Visit) (err error) {
		e = s.find(&v.View)
		if e == nil {
			return v.Miss(s.counted)
		}
		unchanged, err = d.probe(e)
		if err != nil {
			return err
		}
		return v.Access(e, s.counted)
	})
	if !done || e == nil {
		return nil, done
	}
	if s.pathOnly {
		h = &Handle{Object: bareObjectOf(&e.Record), dir: d, entry: e, stamp: platform.Stamp(e.Blob.Stamp), justProbed: unchanged}
	} else {
		h = newHandle(d, e)
	}
	h.suspect = !unchanged
	return h, true
}

func (d *directory) holdByUpdate(ctx context.Context, s search) (h *Handle, err error) {
	err = d.updater.full.try(func() error {
		if err := d.session.Join(); err != nil {
			return err
		}
		_, err := d.apply(ctx, change{patience: briefly, fn: func(tx *catalog.Tx) (err error) {
			tx.RenewLog()
			h, err = d.access(tx, s.find(&tx.View))
			tx.Count(s.counts(h))
			return err
		}})
		return err
	})
	return h, err
}

// access leases e and makes it the most recently used. The handle is nil if e is, if e is too old,
// or if its file is plainly not what was saved. The caller may use it only if tx commits.
func (d *directory) access(tx *catalog.Tx, e *catalog.Entry) (*Handle, error) {
	if e == nil || !d.updater.pending.hasUses() && tx.Eviction.IfExpired(e) {
		return nil, nil
	}
	unchanged, err := d.probe(e)
	if errors.Is(err, ErrCorrupt) {
		tx.DropDamaged(e, err)
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	tx.Access(e)
	h := newHandle(d, e)
	h.suspect = !unchanged
	return h, nil
}

// holdByPin is for when the index cannot be written. A lock on the file stands in for the lease, so the
// object may be evicted but its file stays. MaxAge does not apply, since recent uses may be unrecorded.
//
// If the access log takes the hit, that keeps the object from every transaction but one that is running.
// Otherwise the hit waits for this Cache's next commit.
func (d *directory) holdByPin(s search) (*Handle, error) {
	e, unpin, unchanged, err := d.pin(s.find)
	if err != nil {
		return nil, err
	}
	if e == nil {
		d.updater.pending.count(s.counts(nil))
		return nil, nil
	}
	leased := d.session.Join() == nil && d.updater.visitAnyway(func(v *catalog.Visit) error { return v.Access(e, s.counted) })
	h := newHandle(d, e)
	h.suspect = !unchanged
	h.private = newPrivateHold(func() {
		unpin()
		if leased {
			d.release(e)
		}
	})
	if !leased {
		d.updater.pending.addUse(e.ID)
		d.updater.pending.count(s.counts(h))
	}
	return h, nil
}

// pin pins the file of the object that find picks. The entry is nil after a miss.
func (d *directory) pin(find finder) (e *catalog.Entry, unpin func(), unchanged bool, err error) {
	err = d.viewAsIs(func(v *catalog.View) error {
		e = find(v)
		return nil
	})
	if e == nil || err != nil {
		return nil, nil, false, err
	}
	unpin, err = d.blobs.Pin(blobs.File(e.Blob.File))
	if err == nil {
		unchanged, err = d.probe(e) // only now is the file sure to stay
		if err == nil {
			return e, unpin, unchanged, nil
		}
		unpin()
	}
	if errors.Is(err, ErrCorrupt) || errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission) {
		err = nil
	}
	return nil, nil, false, err
}
