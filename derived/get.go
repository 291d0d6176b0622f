package derived

import (
	"cmp"
	"context"
	"errors"
	"io/fs"

	"github.com/larder/larder/derived/internal/platform"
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
	if err := c.ready(ctx); err != nil {
		return nil, err
	}
	s := slotOf(name, attrs)
	h, err := c.lookUp(func(t *txn) *record { return t.current(s) })
	if h != nil || err != nil {
		return h, err
	}
	return c.fetch(ctx, s, name, attrs)
}

// Open returns a handle on the object with this ID, superseded or not, or [ErrNotFound].
func (c *Cache) Open(id ID) (*Handle, error) {
	h, err := c.acquire(func(t *txn) *record { return t.object(id) })
	if h == nil {
		return nil, wrap("open", id.String(), cmp.Or(err, ErrNotFound))
	}
	return h, nil
}

// acquire accesses the record that find returns. The handle is nil if there is none.
func (c *Cache) acquire(find func(*txn) *record) (*Handle, error) {
	var h *Handle
	if err := c.update(func(t *txn) (err error) { h, err = t.access(find(t)); return err }); err != nil {
		return nil, err
	}
	return h, nil
}

// lookUp is like acquire, but counts a hit or a miss.
func (c *Cache) lookUp(find func(*txn) *record) (*Handle, error) {
	var h *Handle
	missed := false
	err := c.update(func(t *txn) (err error) {
		h, err = t.access(find(t))
		if missed = h == nil && err == nil; missed {
			t.stats.Misses++
		} else {
			t.hits++
		}
		return err
	})
	if err != nil && missed {
		c.survive("derived: cannot count a miss", err)
	} else if err != nil {
		return nil, err
	}
	return h, nil
}

// access leases r and makes it the most recently used. The handle is nil if r is, or if its file
// is plainly not what was saved.
func (t *txn) access(r *record) (*Handle, error) {
	var b blob
	if r == nil || !t.need(r.blobKey(), &b) {
		return nil, nil
	}
	info, err := t.c.fs.Lstat(t.c.filePath(fileID{t.epoch, b.file}))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	if err != nil || b.stamp == 0 || !info.Mode().IsRegular() || info.Size() != b.size {
		t.dropDamaged(r, errAltered)
		return nil, nil
	}
	t.touch(r)
	h := t.lease(r, b)
	h.content.touched = platform.StampOf(info) != b.stamp
	return h, nil
}

// SetVersion labels an object, replacing any earlier label. It is not an access. Handles that
// are open keep the description that they were made with.
func (c *Cache) SetVersion(id ID, v Version) error {
	return c.change("set version", id, func(t *txn, r *record) {
		r.version = []int64{int64(v.Generation), int64(v.Revision)}
		t.set(r.key(), r)
	})
}

// Remove takes an object out of the directory, though not out of [Options.Remote], or returns
// [ErrNotFound]. Handles that are open on it, in any process, work until they are closed.
func (c *Cache) Remove(id ID) error {
	return c.change("remove", id, func(t *txn, r *record) {
		t.detachLoads(r.slot())
		t.remove(r)
	})
}

func (c *Cache) change(op string, id ID, fn func(*txn, *record)) error {
	return wrap(op, id.String(), c.shed(func(t *txn) error {
		r := t.object(id)
		if r == nil {
			return ErrNotFound
		}
		fn(t, r)
		return nil
	}))
}
