package derived

import (
	"context"
	"errors"
	"io"
	"maps"

	"github.com/larder/larder/derived/internal/tier"
	"github.com/larder/larder/internal/flight"
)

// fetch brings an object from the remote, once for all this Cache's callers, or returns ErrNotFound.
func (c *Cache) fetch(ctx context.Context, s slot, name string, attrs Attrs) (*Handle, error) {
	if c.remote == nil {
		return nil, ErrNotFound
	}
	attrs = maps.Clone(attrs) // the fetch may outlast this call
	return c.fly(ctx, &c.fetches, s, func(ctx context.Context, load *flight.Load) (h *Handle, err error) {
		// An earlier fetch may have ended between the caller's miss and now.
		if h, err := c.acquire(func(t *txn) *record { return t.current(s) }); h != nil || err != nil {
			return h, err
		}
		_, err = c.remote.Fetch(ctx, name, attrs, func(o tier.Object, r io.Reader) (err error) {
			h, err = c.saveFetched(ctx, s, load, o, r)
			return err
		})
		switch {
		case h != nil:
			return h, nil
		case c.ready(ctx) != nil:
			return nil, c.ready(ctx)
		case !errors.Is(err, ErrNotFound) && !errors.Is(err, ErrTooLarge):
			c.survive("derived: cannot save a fetched object", err)
		}
		return nil, ErrNotFound
	})
}

func (c *Cache) saveFetched(ctx context.Context, s slot, load *flight.Load, o tier.Object, r io.Reader) (*Handle, error) {
	opts := SaveOptions{Attrs: o.Attrs, EvictBy: o.EvictBy}
	if o.Compressed {
		opts.Storage = Compressed
	}
	err := c.update(func(t *txn) error {
		for range t.scan(key(tableSuperseded, s[:], o.Digest[:]), len(ID{})) {
			return ErrNotFound // the remote is behind this directory
		}
		if !o.Compressed && o.Size > t.limits.bytes {
			return ErrTooLarge
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	d, err := c.newDraft(ctx, o.Name, opts)
	if err != nil {
		return nil, err
	}
	defer d.discard()
	d.describe(o.Mode, o.ModTime)
	if err := d.read(r); err != nil {
		return nil, err
	}
	return d.publish(origin{fetched: true, wanted: func(t *txn) bool { return !load.Detached() && t.current(s) == nil }})
}

// upload queues a new object for the remote. It takes no lease, so that a slow remote cannot keep
// the cache above its limits.
func (c *Cache) upload(saved content) {
	c.remote.Upload(tier.Object{
		Name: saved.Name, Attrs: saved.Attrs, EvictBy: saved.evictBy, Compressed: saved.storage == Compressed,
		Size: saved.Size, Digest: saved.Digest, Mode: saved.Mode, ModTime: saved.ModTime,
	}, func() (io.ReadCloser, error) { return c.openPlain(saved) })
}

// countRemote moves what the remote tier has counted since the last commit into the index.
func (t *txn) countRemote() {
	c := t.c
	now, before := c.remote.Stats(), c.counted
	if now == before {
		return
	}
	t.stats.RemoteHits += now.Hits - before.Hits
	t.stats.RemoteMisses += now.Misses - before.Misses
	t.stats.RemoteUploads += now.Uploads - before.Uploads
	t.stats.RemoteErrors += now.Errors - before.Errors
	t.stats.RemoteSkipped += now.Skipped - before.Skipped
	t.onCommit(func() { c.counted = now })
}
