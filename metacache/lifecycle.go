package metacache

import (
	"errors"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/store"
)

// Revalidate computes the token again. If that has changed, the cache turns to
// the entries of the new token, and loads in progress are not kept. Either way
// it notices if the files have been deleted or replaced, and tries the disk again
// if that had failed.
//
// If the validity returns an error, so does Revalidate, and the cache goes on
// empty and in memory until a later call succeeds.
func (c *Cache[K, V]) Revalidate() error {
	_, err := c.open("revalidate", true)
	return err
}

// Flush compacts all entries into the token's file, checks it, and syncs it, so
// that it is complete on its own. That also makes it the fastest to read. No
// program needs to call Flush for its entries to last.
//
// It waits for another process that is compacting, but for under a second if that
// is stopped. It does not compute the token again, and does nothing if the cache is
// read-only.
func (c *Cache[K, V]) Flush() error {
	for {
		now := c.current()
		if c.opts.ReadOnly {
			return nil
		}
		if now.err != nil {
			return errs.Wrap("metacache", "flush", c.faults.name, now.err)
		}
		err := now.Flush()
		switch {
		case err == nil:
			c.evictTokens(now, true)
			return nil
		case !errors.Is(err, store.ErrClosed):
			return c.faults.record(kindOf(err), "flush", err)
		}
	}
}

// Close releases the cache's files. It tries the disk once more with any writes that
// had to be kept in memory; if that fails they are lost, and their keys go back to what
// is on disk. Loads in progress are not kept. A later call of another method opens the
// files again, under the same token.
func (c *Cache[K, V]) Close() error {
	c.opening.Lock()
	defer c.opening.Unlock()
	c.replaceLocked(nil)
	return nil
}
