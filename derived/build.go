package derived

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"time"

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
		if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
			return errs.Because(ErrInvalid, "the build function created nothing at its path")
		}
		return d.readPath(path)
	}
	h, err := c.getOrMake(ctx, name, opts, fill)
	if err == nil && h.content.touched {
		if h.stamp, err = c.check(ctx, io.Discard, h.content); err != nil {
			c.condemn(h.content, err)
			h.release()
			h = nil
		}
		if errors.Is(err, ErrCorrupt) {
			h, err = c.getOrMake(ctx, name, opts, fill)
		}
	}
	return h, wrap("build", name, c.orClosed(err))
}

// A maker gives a draft its content. It may use the folder scratch.
type maker func(d *draft, scratch string) error

func (c *Cache) getOrMake(ctx context.Context, name string, opts SaveOptions, fill maker) (*Handle, error) {
	if err := opts.check(name); err != nil {
		return nil, err
	}
	if err := c.ready(ctx); err != nil {
		return nil, err
	}
	s := slotOf(name, opts.Attrs)
	h, err := c.lookUp(func(t *txn) *record {
		if mine, ok := c.claims[s]; ok && t.claimOn(s) != mine {
			c.detachBuildLocked(s) // another process has written since it began
		}
		return t.current(s)
	})
	if h != nil || err != nil {
		return h, err
	}
	opts.Attrs = maps.Clone(opts.Attrs) // the build may outlast this call
	return c.fly(ctx, &c.builds, s, func(ctx context.Context, load *flight.Load) (*Handle, error) {
		b := &builder{c: c, slot: s, load: load, scratch: c.session.newTemp()}
		defer c.removeTemp(b.scratch)
		return b.run(ctx, name, opts, fill)
	})
}

// fly runs load once for this Cache's callers, with a context that Close ends too.
func (c *Cache) fly(ctx context.Context, g *flight.Group[slot, *Handle], s slot, load func(context.Context, *flight.Load) (*Handle, error)) (*Handle, error) {
	return g.Do(ctx, s, func(ctx context.Context, l *flight.Load) (*Handle, error) {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(c.life, cancel)()
		h, err := load(ctx, l)
		return h, c.orClosed(err)
	})
}

// A builder gets one Cache's turn at building an object.
//
// The turn is a claim in the index, which names the builder's scratch folder. A claim holds while
// that folder and its session exist, so it can be given up even when the index cannot be written.
// A save or removal deletes the claim, which is how a build in any process learns that it is stale.
type builder struct {
	c       *Cache
	slot    slot
	load    *flight.Load
	scratch string
}

func (b *builder) claim() string { return filepath.Base(b.scratch) }

func (b *builder) run(ctx context.Context, name string, opts SaveOptions, fill maker) (*Handle, error) {
	c := b.c
	if err := c.fs.MkdirAll(b.scratch, 0o777); err != nil {
		return nil, err
	}
	if h, err := b.await(ctx); h != nil || err != nil {
		return h, err
	}
	defer b.withdraw()
	defer context.AfterFunc(ctx, b.withdraw)() // others need not wait for a build that ignores ctx

	if h, err := c.fetch(ctx, b.slot, name, opts.Attrs); !errors.Is(err, ErrNotFound) {
		return h, err
	}
	d, err := c.newDraft(ctx, name, opts)
	if err != nil {
		return nil, err
	}
	defer d.discard()
	c.survive("derived: cannot count a build", c.update(func(t *txn) error { t.stats.Builds++; return nil }))
	if err := fill(d, b.scratch); err != nil {
		return nil, err
	}
	return d.publish(origin{wanted: func(t *txn) bool { return t.claimOn(b.slot) == b.claim() && !b.load.Detached() }})
}

// await returns the object if someone else makes it, or nil once b has the claim. It polls,
// because a wait for a file lock cannot be cancelled.
func (b *builder) await(ctx context.Context) (*Handle, error) {
	for pause := time.Millisecond; ; pause = min(2*pause, maxPoll) {
		var h *Handle
		var claimed bool
		err := b.c.update(func(t *txn) (err error) {
			if h, err = t.access(t.current(b.slot)); h == nil && err == nil {
				claimed = b.tryClaim(t)
			} else {
				b.turnAwayLocked()
			}
			return err
		})
		if err != nil {
			return nil, err
		}
		if h != nil || claimed {
			return h, nil
		}
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(pause):
		}
	}
}

func (b *builder) tryClaim(t *txn) bool {
	c := b.c
	if b.load.Detached() {
		return true // its result will not be kept, so it must not hold others up
	}
	if other := t.claimOn(b.slot); other != "" {
		if owner, _ := ownerOf(other); !t.alive(owner) {
			c.tidyDue = true
		} else if _, err := c.fs.Lstat(filepath.Join(c.session.dir, other)); !errors.Is(err, fs.ErrNotExist) {
			return false
		}
	}
	t.tx.Set(key(tableClaims, b.slot[:]), []byte(b.claim()))
	t.onCommit(func() { c.claims[b.slot] = b.claim() })
	return true
}

func (b *builder) withdraw() {
	c := b.c
	c.survive("derived: cannot withdraw from a build", c.update(func(t *txn) error {
		if c.claims[b.slot] == b.claim() {
			delete(c.claims, b.slot)
		}
		b.turnAwayLocked()
		if t.claimOn(b.slot) == b.claim() {
			t.tx.Delete(key(tableClaims, b.slot[:]))
		}
		return nil
	}))
}

// turnAwayLocked keeps later callers from sharing a result that a write could now outdate unnoticed.
func (b *builder) turnAwayLocked() {
	if !b.load.Detached() {
		b.c.builds.Detach(b.slot)
	}
}

func (t *txn) claimOn(s slot) string {
	claim, _ := t.tx.Get(key(tableClaims, s[:]))
	return string(claim)
}

// detachLoads keeps the builds and fetches of s that are under way from being kept.
func (t *txn) detachLoads(s slot) {
	if t.claimOn(s) != "" {
		t.tx.Delete(key(tableClaims, s[:]))
	}
	t.onCommit(func() {
		t.c.fetches.Detach(s)
		if _, building := t.c.claims[s]; building {
			t.c.detachBuildLocked(s)
		}
	})
}

// detachBuildLocked is for a build that has had its claim. One that is still waiting has computed
// nothing yet, and will see the write when it next looks.
func (c *Cache) detachBuildLocked(s slot) {
	c.builds.Detach(s)
	delete(c.claims, s)
}
