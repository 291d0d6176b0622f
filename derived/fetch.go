package derived

import (
	"context"
	"errors"
	"maps"
	"time"

	"github.com/larder/larder/derived/internal/catalog"
	"github.com/larder/larder/derived/internal/tier"
	"github.com/larder/larder/internal/flight"
)

// fetch brings the remote's newest object of a slot, or returns ErrNotFound.
func (c *Cache) fetch(ctx context.Context, slot catalog.Slot, name string, attrs Attrs) (*Handle, error) {
	return c.fetchAs(ctx, tier.Newest, slot, name, attrs)
}

// fetchAs brings an object from the remote, once for all this Cache's callers, or returns ErrNotFound.
func (c *Cache) fetchAs(ctx context.Context, fresh tier.Freshness, slot catalog.Slot, name string, attrs Attrs) (*Handle, error) {
	if c.remote == nil {
		return nil, ErrNotFound
	}
	attrs = maps.Clone(attrs) // the fetch may outlast this call
	return c.loads.do(ctx, &c.loads.fetches, slot, func(ctx context.Context, load *flight.Load) (*Handle, error) {
		// The first look finds what an earlier fetch has saved since the caller's miss. There is a
		// second if the tier has saved the object ahead, and so does not pass it on.
		for found := true; found; {
			h, err := c.local.acquire(ctx, func(v *catalog.View) *catalog.Entry { return v.Current(slot) })
			if h == nil && err == nil {
				h, found, err = c.askRemote(ctx, fresh, slot, name, attrs, load)
			}
			if h != nil || err != nil {
				c.noteUse(h)
				return h, err
			}
		}
		return nil, ErrNotFound
	})
}

// askRemote turns trouble with saving the object into a miss.
func (c *Cache) askRemote(ctx context.Context, fresh tier.Freshness, slot catalog.Slot, name string, attrs Attrs, load *flight.Load) (h *Handle, found bool, err error) {
	found, err = c.remote.Fetch(ctx, name, attrs, fresh, func(o tier.Object, content *tier.Content) error {
		err := c.local.view(func(v *catalog.View) error { return admitFetched(v, slot, o) })
		if err == nil {
			h, err = c.local.saveFetched(ctx, slot, o, content, load)
		}
		return err
	})
	if h != nil {
		return h, true, nil
	}
	if err := c.local.life.ready(ctx); err != nil {
		return nil, false, err
	}
	if !errors.Is(err, ErrNotFound) && !errors.Is(err, ErrTooLarge) {
		c.local.warn("derived: cannot save a fetched object", err)
	}
	return nil, found, nil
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

// admitFetched returns the reason, if any, why an object is not worth downloading.
func admitFetched(v *catalog.View, slot catalog.Slot, o tier.Object) error {
	if v.Superseded(slot, o.Digest) {
		return ErrNotFound // the remote is behind this directory
	}
	if !o.Compressed && o.Size > v.Limits().Bytes {
		return ErrTooLarge
	}
	return nil
}

// saveFetched lists the object unless its slot has been written meanwhile. load is nil for an object
// that nobody has asked for yet.
func (d *directory) saveFetched(ctx context.Context, slot catalog.Slot, o tier.Object, content *tier.Content, load *flight.Load) (*Handle, error) {
	opts := SaveOptions{Attrs: o.Attrs, EvictBy: o.EvictBy}
	if o.Compressed {
		opts.Storage = Compressed
	}
	draft, err := d.newDraft(ctx, o.Name, opts)
	if err != nil {
		return nil, err
	}
	defer draft.discard()
	draft.patience = 2 * time.Second // a download is worth more of a wait than a hit
	draft.optional = load == nil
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
	wanted := func(v *catalog.View) bool { return (load == nil || !load.Detached()) && v.Current(slot) == nil }
	e, err := draft.publish(publication{wanted: wanted, fetched: true})
	if err != nil {
		return nil, err
	}
	return newHandle(d, e), nil
}
