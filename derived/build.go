package derived

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"path/filepath"
	"time"

	"github.com/larder/larder/derived/internal/catalog"
	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/flight"
)

// maxPoll is the longest pause between looks at another process's build.
const maxPoll = 50 * time.Millisecond

// GetOrBuild is like [Cache.Get] for name and opts.Attrs, but after a miss it calls build and
// saves the result as [Cache.SaveFile] would. The function must create a file or a tree at path,
// which does not exist yet and is alone in a scratch folder that is removed afterwards.
// A stored file that has been touched, or is from before a restart of the machine, is verified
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
func (c *Cache) GetOrBuild(ctx context.Context, name string, opts SaveOptions, build func(ctx context.Context, path string) error) (*Handle, error) {
	if build == nil {
		return nil, wrap("build", name, errs.Because(ErrInvalid, "the build function is nil"))
	}
	fill := func(d *draft, scratch string) error {
		path := filepath.Join(scratch, "out")
		if err := build(d.ctx, path); err != nil {
			return err
		}
		if _, err := c.local.fs.Stat(path); errors.Is(err, fs.ErrNotExist) {
			return errs.Because(ErrInvalid, "the build function created nothing at its path")
		}
		return d.readPath(path)
	}
	h, err := c.getOrMake(ctx, name, opts, fill)
	if err == nil && h.suspect {
		h, err = h.verified(ctx)
		if errors.Is(err, ErrCorrupt) {
			h, err = c.getOrMake(ctx, name, opts, fill)
		}
	}
	return h, wrap("build", name, c.local.life.orClosed(err))
}

// A maker gives a draft its content. It may use the folder scratch.
type maker func(d *draft, scratch string) error

func (c *Cache) getOrMake(ctx context.Context, name string, opts SaveOptions, fill maker) (*Handle, error) {
	if err := opts.check(name); err != nil {
		return nil, err
	}
	if err := c.local.life.ready(ctx); err != nil {
		return nil, err
	}
	slot := catalog.SlotOf(name, opts.Attrs)
	h, err := c.lookUp(slot)
	if h != nil || err != nil {
		return h, err
	}
	opts.Attrs = maps.Clone(opts.Attrs) // the build may outlast this call
	return c.loads.do(ctx, &c.loads.builds, slot, func(ctx context.Context, load *flight.Load) (*Handle, error) {
		b := &builder{c: c, slot: slot, load: load, scratch: c.local.session.NewTemp()}
		defer c.local.session.RemoveTemp(b.scratch)
		return b.run(ctx, name, opts, fill)
	})
}

// A builder is one Cache's attempt at building an object. Of all processes, only the builder that
// has the slot's claim computes, and the others wait for its result or its end.
type builder struct {
	c       *Cache
	slot    catalog.Slot
	load    *flight.Load
	scratch string
}

func (b *builder) claim() catalog.Claim { return catalog.Claim(filepath.Base(b.scratch)) }

func (b *builder) run(ctx context.Context, name string, opts SaveOptions, fill maker) (*Handle, error) {
	local := b.c.local
	if err := local.fs.MkdirAll(b.scratch, 0o777); err != nil {
		return nil, err
	}
	h, err := b.await(ctx)
	if h != nil || err != nil {
		return h, err
	}
	defer b.withdraw()
	defer context.AfterFunc(ctx, b.withdraw)() // others need not wait for a build that ignores ctx

	h, err = b.c.fetch(ctx, b.slot, name, opts.Attrs)
	if !errors.Is(err, ErrNotFound) {
		return h, err
	}
	d, err := local.newDraft(ctx, name, opts)
	if err != nil {
		return nil, err
	}
	defer d.discard()
	err = local.update(func(tx *catalog.Tx) error {
		tx.Count(catalog.Stats{Builds: 1})
		return nil
	})
	local.warn("derived: cannot count a build", err)
	if err := fill(d, b.scratch); err != nil {
		return nil, err
	}
	e, err := d.publish(publication{wanted: b.stillWanted, kept: b.c.upload})
	if err != nil {
		return nil, err
	}
	return newHandle(local, e), nil
}

// stillWanted reports whether nobody has written the slot since the build began.
func (b *builder) stillWanted(v *catalog.View) bool {
	return v.ClaimOn(b.slot) == b.claim() && !b.load.Detached()
}

// await returns the object if someone else makes it, or nil once b may build. It polls, because a
// wait for a file lock cannot be cancelled.
func (b *builder) await(ctx context.Context) (*Handle, error) {
	for pause := time.Millisecond; ; pause = min(2*pause, maxPoll) {
		h, mayBuild, err := b.try()
		if h != nil || mayBuild || err != nil {
			return h, err
		}
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(pause):
		}
	}
}

// try looks once for the object, and failing that for the claim.
func (b *builder) try() (h *Handle, mayBuild bool, err error) {
	var claimed bool
	_, err = b.c.local.updateThen(func(tx *catalog.Tx) (err error) {
		h, err = b.c.local.access(tx, tx.Current(b.slot))
		// A detached build's result will not be kept, so it must not hold others up.
		claimed = h == nil && err == nil && !b.load.Detached() && tx.TryClaim(b.slot, b.claim())
		return err
	}, func() {
		if claimed {
			b.c.loads.claimed(b.slot, b.claim())
		} else if h != nil {
			b.detach()
		}
	})
	if err != nil {
		return nil, false, err
	}
	return h, claimed || b.load.Detached(), nil
}

// detach keeps later callers from sharing a result that a write could now outdate unnoticed.
func (b *builder) detach() { b.c.loads.detachBuild(b.slot, b.claim(), b.load) }

func (b *builder) withdraw() {
	b.detach()
	err := b.c.local.update(func(tx *catalog.Tx) error {
		tx.Withdraw(b.slot, b.claim())
		return nil
	})
	b.c.local.warn("derived: cannot withdraw from a build", err)
}
