package derived

import (
	"context"
	"errors"
	"path/filepath"
	"time"

	"github.com/larder/larder/derived/internal/blobs"
	"github.com/larder/larder/derived/internal/catalog"
	"github.com/larder/larder/derived/internal/tier"
	"github.com/larder/larder/derived/internal/tree"
	"github.com/larder/larder/internal/flight"
	"github.com/larder/larder/internal/vfs"
)

// maxPoll is the longest pause between looks at another process's build.
const maxPoll = 50 * time.Millisecond

// A builder is one Cache's attempt at building an object. Of all processes, only the builder that
// has the slot's claim computes, and the others wait for its result or its end. One that cannot write
// to the cache computes without a claim.
type builder struct {
	c    *Cache
	slot catalog.Slot
	load *flight.Load

	scratch string // in the cache; its name is the claim
	outer   string // takes its place when the cache has no room; may be empty
	trouble error  // why no claim could be made, or nil
}

func (b *builder) claim() catalog.Claim { return catalog.Claim(filepath.Base(b.scratch)) }

func (b *builder) space(ctx context.Context) *spaceMaker {
	return &spaceMaker{dir: b.c.local, ctx: ctx, patience: patiently}
}

func (b *builder) removeScratch() {
	b.c.local.session.RemoveTemp(b.scratch)
	if b.outer != "" {
		b.c.local.session.RemoveTemp(b.outer)
	}
}

func (b *builder) run(ctx context.Context, name string, opts SaveOptions, produce maker) (h *Handle, err error) {
	local := b.c.local
	h, b.trouble = b.await(ctx)
	if h != nil {
		return h, nil
	}
	defer func() {
		// After a failure that the end of ctx has caused, the load may be run again for its callers.
		if err == nil || ctx.Err() == nil {
			b.detach()
		}
		b.c.loads.unclaimed(b.slot, b.claim())
		b.withdraw()
	}()
	if err := local.life.ready(ctx); err != nil {
		return nil, err
	}
	defer context.AfterFunc(ctx, b.withdraw)() // others need not wait for a build that ignores ctx

	// The caller would take its own build, so one that was fetched ahead a moment ago will do.
	h, err = b.c.fetchAs(ctx, tier.Recent, b.slot, name, opts.Attrs)
	if !errors.Is(err, ErrNotFound) {
		return h, err
	}
	b.count()
	made, err := produce(ctx, b)
	if err != nil {
		return nil, err
	}
	return b.keepOrDeliver(ctx, name, opts, made)
}

func (b *builder) count() {
	one := catalog.Stats{Builds: 1}
	err := b.c.local.updateBriefly(func(tx *catalog.Tx) error {
		tx.Count(one)
		return nil
	})
	if err != nil {
		b.c.local.updater.pending.count(one)
	}
}

// keepOrDeliver returns a handle on what was made, whether or not the cache can keep it.
func (b *builder) keepOrDeliver(ctx context.Context, name string, opts SaveOptions, made product) (*Handle, error) {
	local := b.c.local
	e, cause := b.keep(ctx, name, opts, made)
	if cause == nil {
		return newHandle(local, e), nil
	}
	if err := local.life.ready(ctx); err != nil {
		return nil, err
	}
	if errors.Is(cause, ErrChanged) {
		return nil, cause
	}
	h, err := made.deliver(ctx, local, catalog.Record{Name: name, Attrs: opts.Attrs})
	if err != nil {
		return nil, err
	}
	local.warn("derived: cannot keep a result; its callers still get it", wrap("save", name, cause))
	return h, nil
}

func (b *builder) keep(ctx context.Context, name string, opts SaveOptions, made product) (*catalog.Entry, error) {
	if b.trouble != nil {
		return nil, b.trouble
	}
	d, err := b.c.local.newDraft(ctx, name, opts)
	if err != nil {
		return nil, err
	}
	defer d.discard()
	d.patience = patiently
	if err := made.fill(d); err != nil {
		return nil, err
	}
	return d.publish(publication{wanted: b.stillWanted, kept: b.c.upload})
}

// stillWanted reports whether nobody has written the slot since the build began.
func (b *builder) stillWanted(v *catalog.View) bool {
	return v.ClaimOn(b.slot) == b.claim() && !b.load.Detached()
}

// await returns the object if someone else makes it, or nil once b may build. It polls, because a
// wait for a file lock cannot be cancelled.
func (b *builder) await(ctx context.Context) (h *Handle, err error) {
	for pause := time.Millisecond; ; pause = min(2*pause, maxPoll) {
		mayBuild := false
		err = b.space(ctx).Retry(blobs.Need{}, func() (err error) {
			h, mayBuild, err = b.try(ctx)
			return err
		})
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
func (b *builder) try(ctx context.Context) (h *Handle, mayBuild bool, err error) {
	local := b.c.local
	if err := local.session.Join(); err != nil {
		return nil, false, err
	}
	if err := local.fs.MkdirAll(b.scratch, 0o777); err != nil {
		return nil, false, err
	}
	var claimed bool
	c := change{patience: patiently}
	c.fn = func(tx *catalog.Tx) (err error) {
		h, err = local.access(tx, tx.Current(b.slot))
		// A detached build's result will not be kept, so it must not hold others up.
		claimed = h == nil && err == nil && !b.load.Detached() && tx.Claims.Try(b.slot, b.claim())
		return err
	}
	c.then = func() {
		if claimed {
			b.c.loads.claimed(b.slot, b.claim())
		} else if h != nil {
			b.detach()
		}
	}
	_, err = local.apply(ctx, c)
	if err != nil {
		return nil, false, err
	}
	return h, claimed || b.load.Detached(), nil
}

// detach keeps later callers from sharing a result that a write could now outdate unnoticed.
func (b *builder) detach() { b.c.loads.detachBuild(b.slot, b.load) }

// withdraw gives up the claim. Should that fail, the claim ends with the scratch folder.
func (b *builder) withdraw() {
	if b.trouble == nil {
		_ = b.c.local.updateBriefly(func(tx *catalog.Tx) error {
			tx.Claims.Withdraw(b.slot, b.claim())
			return nil
		})
	}
}

// buildPath runs a function given to GetOrBuild, in the cache's folder if that has room, and otherwise
// among the system's temporary files. If neither has room, it evicts and starts again.
func (b *builder) buildPath(ctx context.Context, build func(context.Context, string) error) (made product, err error) {
	local := b.c.local
	// attempt reports whether the outcome is final.
	attempt := func(dir string) bool {
		made, err = buildIn(ctx, local.fs, dir, build)
		if err == nil || ctx.Err() != nil || !vfs.IsFull(err) && !isFull(local.fs, dir) {
			return true
		}
		_ = tree.Remove(local.fs, filepath.Join(dir, outputName)) // or else removeScratch does it
		return false
	}
	err = b.trouble
	if b.trouble == nil && attempt(b.scratch) {
		return made, err
	}
	space := b.space(ctx)
	mayEvict := b.trouble == nil && space.Held() > 0
	if b.makeOuter() && (!mayEvict || !isFull(local.fs, b.outer)) && attempt(b.outer) {
		return made, err
	}
	for mayEvict && space.grow(0, err) {
		if attempt(b.scratch) {
			break
		}
	}
	return made, err
}

// makeOuter reports whether it has made the outer folder.
func (b *builder) makeOuter() bool {
	local := b.c.local
	outer, err := local.session.NewOuterTemp()
	if err != nil || local.fs.Mkdir(outer, 0o777) != nil {
		return false
	}
	b.outer = outer
	return true
}

// isFull finds out whether a build in dir may have failed for want of space, which the exit status
// of a program does not say.
func isFull(fsys vfs.FS, dir string) bool {
	probe := filepath.Join(dir, ".probe")
	err := vfs.WriteFile(fsys, probe, make([]byte, blobs.ChunkSize), 0o600)
	_ = fsys.Remove(probe) // or else it goes with the folder
	return vfs.IsFull(err)
}
