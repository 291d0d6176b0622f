package derived

import (
	"context"
	"path/filepath"
	"sync"

	"github.com/larder/larder/derived/internal/blobs"
	"github.com/larder/larder/derived/internal/tier"
	"github.com/larder/larder/derived/internal/zstdpool"
	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/vfs"
)

// formatFolder holds all of this format's files. A later format gets a folder beside it, and
// nothing else in the user's directory is ever touched.
const formatFolder = "derived-v1"

// A Cache is an open cache directory. It is safe for concurrent use, and any number of Caches,
// in any processes of one machine, may have the same directory open.
type Cache struct {
	dir     string // as the user knows it, made absolute
	local   *directory
	remote  *tier.Tier // nil if there is none
	loads   *loads
	closing sync.Once
}

// Open opens the cache in dir, and creates it if there is none. It takes about the same time
// however many objects the cache holds.
//
// The directory must be on a local file system. If it is full or cannot be written, hits are still
// served. What root creates in another user's directory belongs to that user. Whoever can write to
// it decides what the cache returns, and whoever can read it can read every object, whatever the
// object's Mode.
func Open(dir string, opts Options) (*Cache, error) {
	c, err := open(vfs.OS, dir, opts)
	return c, wrap("open", dir, err)
}

func open(fsys vfs.FS, dir string, opts Options) (*Cache, error) {
	switch {
	case dir == "":
		return nil, errs.Because(ErrInvalid, "dir is empty")
	case opts.PathGrace < 0:
		return nil, errs.Because(ErrInvalid, "Options.PathGrace is negative")
	case opts.RemoteTimeout < 0:
		return nil, errs.Because(ErrInvalid, "Options.RemoteTimeout is negative")
	case opts.RemoteReadOnly && opts.Remote == nil:
		return nil, errs.Because(ErrInvalid, "Options.RemoteReadOnly is set without Options.Remote")
	}
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	fsys = vfs.InheritOwner(fsys, dir)
	root, zstd := filepath.Join(dir, formatFolder), new(zstdpool.Pool)
	local, err := openDirectory(fsys, root, zstd, opts)
	if err != nil {
		return nil, err
	}
	c := &Cache{dir: dir, local: local, loads: newLoads(local.life, local.log)}
	c.remote = tier.New(tier.Options{
		Remote: opts.Remote, ReadOnly: opts.RemoteReadOnly, Dir: filepath.Join(root, "remote"), Logger: opts.Logger,
		FS: fsys, Zstd: zstd, Timeout: opts.RemoteTimeout, Cache: tierCache{local},
	})
	local.updater.onWrite, local.updater.pending.remote = c.loads.outdate, c.remoteStats
	if err := local.start(); err != nil {
		_ = c.Close() // it can only repeat the error
		return nil, err
	}
	return c, nil
}

// Close ends the leases of all handles, cancels the contexts of builds and fetches, and waits a
// bounded time for uploads to [Options.Remote]. It may be called again, and during other calls,
// which then finish or return [ErrClosed].
//
// A process that exits without Close loses nothing but its pending uploads.
func (c *Cache) Close() error { return c.CloseContext(context.Background()) }

// CloseContext is like [Cache.Close], but gives up the uploads that remain when ctx ends. If ctx has
// a deadline, that takes the place of Close's bound. Uploads that are given up are counted in
// [Stats] and logged, and are no error.
func (c *Cache) CloseContext(ctx context.Context) error {
	var err error
	c.closing.Do(func() {
		c.local.life.end()
		c.remote.Close(ctx)
		err = c.local.close()
	})
	return wrap("close", c.dir, err)
}

// A lifetime is the time until a Cache's Close begins.
type lifetime struct {
	ctx context.Context
	end context.CancelFunc
}

func newLifetime() *lifetime {
	ctx, end := context.WithCancel(context.Background())
	return &lifetime{ctx, end}
}

func (l *lifetime) ended() bool { return l.ctx.Err() != nil }

// ready returns the reason, if any, why a call should not begin or go on.
func (l *lifetime) ready(ctx context.Context) error {
	if l.ended() {
		return ErrClosed
	}
	return ctx.Err()
}

// stop returns ready in the form that long reads and writes take.
func (l *lifetime) stop(ctx context.Context) blobs.Stop {
	return func() error { return l.ready(ctx) }
}

// orClosed returns ErrClosed for any error once Close has begun, because Close takes temporary
// files and leases from under the calls in progress.
func (l *lifetime) orClosed(err error) error {
	if err != nil && l.ended() {
		return ErrClosed
	}
	return err
}
