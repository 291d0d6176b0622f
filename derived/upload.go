package derived

import (
	"io"

	"github.com/larder/larder/derived/internal/catalog"
	"github.com/larder/larder/derived/internal/tier"
)

// upload queues a new object for the remote. It takes no lease, so that a slow remote cannot keep
// the cache above its limits.
func (c *Cache) upload(e *catalog.Entry) {
	if c.remote == nil {
		return
	}
	store, b := c.local.blobs, blobOf(e)
	c.remote.Upload(tier.Object{
		Name: e.Name, Attrs: e.Attrs, EvictBy: e.EvictBy, Compressed: b.Compressed,
		Size: e.Size, Digest: e.Digest, Mode: e.Mode, ModTime: e.ModTime,
	}, func() (io.ReadCloser, error) { return store.OpenStored(b.File) })
}

// remoteStats returns what the remote tier has counted since Open.
func (c *Cache) remoteStats() catalog.Stats {
	s := c.remote.Stats()
	return catalog.Stats{
		RemoteHits: s.Hits, RemoteMisses: s.Misses, RemoteUploads: s.Uploads, RemoteErrors: s.Errors, RemoteSkipped: s.Skipped,
	}
}
