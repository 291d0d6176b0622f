package derived

import (
	"context"
	"errors"
	"maps"

	"github.com/larder/larder/derived/internal/catalog"
	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/flight"
)

// GetOrBuild is like [Cache.Get] for name and opts.Attrs, but after a miss it calls build and
// saves the result as [Cache.SaveFile] would. The function must create a file or a tree at path,
// which does not exist yet and is alone in a scratch folder that is removed afterwards.
// A stored file that has changed on disk, or is from before a restart of the machine, is verified
// first, and built again if it is damaged.
//
// Of all the callers that miss together, in every process, one builds and the others wait. If it
// fails, those of its Cache get the error, or the panic, and nothing is saved. Then, or if its
// process dies, a caller of another Cache takes over. A build may use the cache, but one that
// needs its own result waits for ever.
//
// A caller whose ctx ends stops waiting. The context of build ends when no caller of this Cache is
// left, or at Close. If an object with the same name and attributes is saved or removed during the
// build, the callers still get a handle on what was built, but the cache does not keep it.
//
// If a build fails because its callers ran out of time, the object's next one may run twice as long,
// even with nobody waiting, so that a caller who retries is served in the end.
//
// Trouble in the cache does not fail a build. A result that is too large, or that finds the cache's
// disk full or read-only, reaches the callers all the same, with the zero ID, and is not kept. Where
// the cache has no room for the scratch folder, it is under [os.TempDir]. If that has none either,
// the least recently accessed objects are evicted, up to half of the cache.
//
// The function may be called again after it has failed: if the cache's disk was full then,
// or if its context was canceled because callers kept giving up on it while others still waited.
func (c *Cache) GetOrBuild(ctx context.Context, name string, opts SaveOptions, build func(ctx context.Context, path string) error) (*Handle, error) {
	if build == nil {
		return nil, wrap("build", name, errs.Because(ErrInvalid, "the build function is nil"))
	}
	produce := func(ctx context.Context, b *builder) (product, error) { return b.buildPath(ctx, build) }
	h, err := c.getOrMake(ctx, name, opts, produce)
	if err == nil && h.suspect {
		h, err = h.verified(ctx)
		if errors.Is(err, ErrCorrupt) {
			h, err = c.getOrMake(ctx, name, opts, produce)
		}
	}
	return h, wrap("build", name, c.local.life.orClosed(err))
}

// A maker runs the user's function for a builder.
type maker func(context.Context, *builder) (product, error)

// A product is what the user's function has made.
type product interface {
	// fill gives a draft the product as its content.
	fill(*draft) error
	// deliver returns a handle on the product when the cache cannot keep it. The record has its
	// name and attributes.
	deliver(context.Context, *directory, catalog.Record) (*Handle, error)
}

func (c *Cache) getOrMake(ctx context.Context, name string, opts SaveOptions, produce maker) (*Handle, error) {
	if err := opts.check(name); err != nil {
		return nil, err
	}
	if err := c.local.life.ready(ctx); err != nil {
		return nil, err
	}
	slot := catalog.SlotOf(name, opts.Attrs)
	h, err := c.lookUp(ctx, slot)
	if h != nil || err != nil {
		return h, err
	}
	opts.Attrs = maps.Clone(opts.Attrs) // the build may outlast this call
	return c.loads.do(ctx, &c.loads.builds, slot, func(ctx context.Context, load *flight.Load) (*Handle, error) {
		b := &builder{c: c, slot: slot, load: load, scratch: c.local.session.NewTemp()}
		defer b.removeScratch()
		return b.run(ctx, name, opts, produce)
	})
}
