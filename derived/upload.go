package derived

import (
	"github.com/larder/larder/derived/internal/catalog"
	"github.com/larder/larder/derived/internal/tier"
)

// upload queues a new object for the remote.
func (c *Cache) upload(e *catalog.Entry) {
	if c.remote != nil {
		c.remote.Upload(c.forRemote(e))
	}
}

// noteUse tells the remote tier of an object that a caller is given, so that it can put the object
// back if the remote has lost it. h may be nil.
func (c *Cache) noteUse(h *Handle) {
	if c.remote == nil || h == nil {
		return
	}
	o, open := c.forRemote(h.entry)
	if o.Mode.IsDir() && o.Times == nil {
		// After a failure, the tree would be put back with one time for all its files.
		_ = c.local.view(func(v *catalog.View) error {
			o.Times = v.Times(h.entry.ID)
			return nil
		})
	}
	c.remote.Use(o, open)
}

// forRemote takes no lease, so that a slow remote cannot keep the cache above its limits.
func (c *Cache) forRemote(e *catalog.Entry) (tier.Object, tier.Opener) {
	store, b := c.local.blobs, blobOf(e)
	return tier.Object{
		Name: e.Name, Attrs: e.Attrs, EvictBy: e.EvictBy, Compressed: b.Compressed,
		Size: e.Size, Digest: e.Digest, Mode: e.Mode, ModTime: e.ModTime, Saved: e.Saved, Times: e.Times,
	}, func() (tier.File, error) { return store.OpenStored(b.File) }
}

// remoteStats returns what the remote tier has counted since Open.
func (c *Cache) remoteStats() catalog.Stats {
	s := c.remote.Stats()
	return catalog.Stats{
		RemoteHits: s.Hits, RemoteMisses: s.Misses, RemoteUploads: s.Uploads, RemoteErrors: s.Errors, RemoteSkipped: s.Skipped,
	}
}
