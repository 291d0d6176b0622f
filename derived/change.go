package derived

import (
	"github.com/larder/larder/derived/internal/catalog"
)

// SetVersion labels an object, replacing any earlier label. It is not an access. Handles that
// are open keep the description that they were made with.
func (c *Cache) SetVersion(id ID, v Version) error {
	return c.change("set version", id, func(tx *catalog.Tx, e *catalog.Entry) {
		tx.SetVersion(e, int64(v.Generation), int64(v.Revision))
	})
}

// Remove takes an object out of the directory, though not out of [Options.Remote], or returns
// [ErrNotFound]. Handles that are open on it, in any process, work until they are closed.
func (c *Cache) Remove(id ID) error {
	return c.change("remove", id, func(tx *catalog.Tx, e *catalog.Entry) {
		tx.Outdate(e.Slot())
		tx.Remove(e)
	})
}

func (c *Cache) change(op string, id ID, fn func(*catalog.Tx, *catalog.Entry)) error {
	_, err := c.local.updateToFree(func(tx *catalog.Tx) error {
		e := tx.Object(catalog.ID(id))
		if e == nil {
			return ErrNotFound
		}
		fn(tx, e)
		return nil
	})
	return wrap(op, id.String(), err)
}
