package derived

import (
	"context"

	"github.com/larder/larder/derived/internal/catalog"
)

// SetVersion labels an object, replacing any earlier label. It is not an access. Handles that
// are open keep the description that they were made with.
func (c *Cache) SetVersion(id ID, v Version) error {
	return wrap("set version", id.String(), c.local.update(func(tx *catalog.Tx) error {
		e := tx.Object(catalog.ID(id))
		if e == nil {
			return ErrNotFound
		}
		tx.SetVersion(e, int64(v.Generation), int64(v.Revision))
		return nil
	}))
}

// Remove takes an object out of the directory, though not out of [Options.Remote], or returns
// [ErrNotFound]. Handles that are open on it, in any process, work until they are closed.
//
// It works on a full disk. If there is no room even to record the removal, it makes some by cutting
// short [Options.PathGrace] and evicting the least recently accessed objects.
func (c *Cache) Remove(id ID) error {
	_, err := c.local.apply(context.Background(), change{patience: patiently, mode: catalog.Freeing, urgent: true, fn: func(tx *catalog.Tx) error {
		e := tx.Object(catalog.ID(id))
		if e == nil {
			return ErrNotFound
		}
		tx.Claims.Outdate(e.Slot())
		tx.Remove(e)
		return nil
	}})
	return wrap("remove", id.String(), err)
}
