package derived

import (
	"context"
	"errors"
	"maps"
	"math"
	"time"

	"github.com/larder/larder/derived/internal/catalog"
	"github.com/larder/larder/derived/internal/tier"
	"github.com/larder/larder/internal/flight"
)

// fetch brings an object from the remote, once for all this Cache's callers, or returns ErrNotFound.
func (c *Cache) fetch(ctx context.Context, slot catalog.Slot, name string, attrs Attrs) (*Handle, error) {
	if c.remote == nil {
		return nil, ErrNotFound
	}
	local := c.local
	attrs = maps.Clone(attrs) // the fetch may outlast this call
	return c.loads.do(ctx, &c.loads.fetches, slot, func(ctx context.Context, load *flight.Load) (*Handle, error) {
		// An earlier fetch may have ended between the caller's miss and now.
		h, err := local.acquire(ctx, func(v *catalog.View) *catalog.Entry { return v.Current(slot) })
		if h != nil || err != nil {
			return h, err
		}
		_, err = c.remote.Fetch(ctx, name, attrs, func(o tier.Object, content *tier.Content) (err error) {
			h, err = local.saveFetched(ctx, slot, load, o, content)
			return err
		})
		switch {
		case h != nil:
			c.noteUse(h)
			return h, nil
		case local.life.ready(ctx) != nil:
			return nil, local.life.ready(ctx)
		case !errors.Is(err, ErrNotFound) && !errors.Is(err, ErrTooLarge):
			local.warn("derived: cannot save a fetched object", err)
		}
		return nil, ErrNotFound
	})
}

// fetchLatest fetches the newest object of a name that has at least these attributes.
func (c *Cache) fetchLatest(ctx context.Context, name string, attrs Attrs) (*Handle, error) {
	for _, full := range c.remote.Latest(ctx, name, attrs) {
		h, err := c.fetch(ctx, catalog.SlotOf(name, full), name, full)
		if !errors.Is(err, ErrNotFound) {
			return h, err
		}
	}
	return nil, ErrNotFound
}

func (d *directory) saveFetched(ctx context.Context, slot catalog.Slot, load *flight.Load, o tier.Object, content *tier.Content) (*Handle, error) {
	opts := SaveOptions{Attrs: o.Attrs, EvictBy: o.EvictBy}
	if o.Compressed {
		opts.Storage = Compressed
	}
	err := d.view(func(v *catalog.View) error {
		if v.Superseded(slot, o.Digest) {
			return ErrNotFound // the remote is behind this directory
		}
		if !o.Compressed && o.Size > v.Limits().Bytes {
			return ErrTooLarge
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	draft, err := d.newDraft(ctx, o.Name, opts)
	if err != nil {
		return nil, err
	}
	defer draft.discard()
	draft.patience = 2 * time.Second // a download is worth more of a wait than a hit
	draft.expect(o.Size)
	draft.describe(o.Mode, o.ModTime)
	draft.record.Times = o.Times
	draft.content.SetDigest(o.Digest) // content cannot be read to its end unless it has that
	if o.Compressed && content.StreamFitsDisk() {
		stream, err := draft.content.AdoptStream()
		if err != nil {
			return nil, err
		}
		content.CopyStreamTo(stream)
	}
	if err := draft.content.Fill(content); err != nil {
		return nil, err
	}
	wanted := func(v *catalog.View) bool { return !load.Detached() && v.Current(slot) == nil }
	e, err := draft.publish(publication{wanted: wanted, fetched: true})
	if err != nil {
		return nil, err
	}
	return newHandle(d, e), nil
}

// survey tells the remote tier what it need not fetch ahead, and how much it may hold. It is no
// access to any object.
func (d *directory) survey(objects []tier.Identity) (held []bool, limit int64) {
	held, limit = make([]bool, len(objects)), math.MaxInt64
	// After a failure the tier only fetches more than it needs.
	_ = d.view(func(v *catalog.View) error {
		limit = v.Limits().Bytes
		for i, o := range objects {
			held[i] = v.Current(catalog.SlotOf(o.Name, o.Attrs)) != nil
		}
		return nil
	})
	return held, limit
}
