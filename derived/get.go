package derived

import (
	"cmp"
	"context"
	"errors"

	"github.com/larder/larder/derived/internal/catalog"
)

// Get returns a handle on the latest object saved with this name and exactly these attributes.
// If that has gone, or never was, Get asks [Options.Remote], and then returns [ErrNotFound].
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
	h, err := c.lookUp(slot)
	if h != nil || err != nil {
		return h, err
	}
	return c.fetch(ctx, slot, name, attrs)
}

// lookUp is the local part of Get and GetOrBuild. The handle is nil after a miss.
func (c *Cache) lookUp(slot catalog.Slot) (*Handle, error) {
	return c.local.lookUp(func(v *catalog.View) *catalog.Entry {
		c.loads.detachIfRevoked(slot, v)
		return v.Current(slot)
	})
}

// Open returns a handle on the object with this ID, superseded or not, or [ErrNotFound].
func (c *Cache) Open(id ID) (*Handle, error) {
	h, err := c.local.acquire(func(v *catalog.View) *catalog.Entry { return v.Object(catalog.ID(id)) })
	if h == nil {
		return nil, wrap("open", id.String(), cmp.Or(err, ErrNotFound))
	}
	return h, nil
}

// A finder picks an object from the catalog, or returns nil.
type finder func(*catalog.View) *catalog.Entry

// acquire accesses the object that find picks. The handle is nil if there is none.
func (d *directory) acquire(find finder) (*Handle, error) {
	var h *Handle
	err := d.update(func(tx *catalog.Tx) (err error) {
		h, err = d.access(tx, find(&tx.View))
		return err
	})
	if err != nil {
		return nil, err
	}
	return h, nil
}

// lookUp is like acquire, but counts a hit or a miss.
func (d *directory) lookUp(find finder) (*Handle, error) {
	var h *Handle
	missed := false
	err := d.update(func(tx *catalog.Tx) (err error) {
		h, err = d.access(tx, find(&tx.View))
		missed = h == nil && err == nil
		if missed {
			tx.Count(catalog.Stats{Misses: 1})
		} else {
			tx.Count(catalog.Stats{Hits: 1})
		}
		return err
	})
	if err != nil && missed {
		d.warn("derived: cannot count a miss", err)
	} else if err != nil {
		return nil, err
	}
	return h, nil
}

// access leases e and makes it the most recently used. The handle is nil if e is, or if its file is
// plainly not what was saved. It counts once tx has committed.
func (d *directory) access(tx *catalog.Tx, e *catalog.Entry) (*Handle, error) {
	if e == nil {
		return nil, nil
	}
	unchanged, err := d.blobs.Probe(blobOf(e))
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
