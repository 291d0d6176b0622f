// Package tier shares a derived cache's objects through a remote store, in
// such a way that no behaviour of the store can break a build.
//
//	t := tier.New(tier.Options{Remote: remote, Dir: dir})
//	t.Upload(obj, open) // after a save
//	t.Use(obj, open)    // after a hit
//	found, err := t.Fetch(ctx, name, attrs, tier.Newest, save) // after a miss
//	t.Close(ctx)
//
// An object travels as a record, under a key made from its name and
// attributes, and as compressed content, under a key made from its digest.
// Small content rides in the record. Those two are all that a fetch needs.
//
// Everything else on the remote is a hint, whose loss costs only time. A
// session, which is the life of one Tier, leaves a list of the objects that it
// used, and packs with copies of the small records. A root names the latest
// lists, from which later sessions fetch ahead. docs/formats/remote.md gives
// the bytes.
package tier

import (
	"cmp"
	"context"
	"errors"
	"io"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/larder/larder/derived/internal/zstdpool"
	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/internal/warn"
)

// Remote is derived.Remote, which documents it.
type Remote interface {
	Get(ctx context.Context, key string) (io.ReadCloser, error)
	Has(ctx context.Context, key string) (bool, error)
	Put(ctx context.Context, key string, body *io.SectionReader) error
}

// Options configures a Tier.
type Options struct {
	Remote   Remote         // may be a *Link
	ReadOnly bool           // never upload
	Timeout  time.Duration  // for an answer; zero means the defaults
	Dir      string         // a folder for the tier alone, made when first needed
	Logger   *slog.Logger   // nil means slog.Default()
	FS       vfs.FS         // holds Dir; nil means vfs.OS
	Zstd     *zstdpool.Pool // nil means one of the tier's own
	Cache    Cache          // nil means one that is empty and saves nothing ahead
}

// A Cache is what the tier needs of the local cache in order to fetch ahead. No
// method is an access to any object.
type Cache interface {
	// Holds tells which of some objects the cache has.
	Holds([]Identity) []bool
	Room() Room
	// SaveAhead saves an object that nobody has asked for, if the cache has plenty
	// of room for it. It reports whether the cache has the object now.
	SaveAhead(context.Context, Object, *Content) bool
}

// Room says how large a cache may grow, and whether it holds anything.
type Room struct {
	Limit int64 // in bytes
	Empty bool  // but for the first few objects of this session
}

type noCache struct{}

func (noCache) Holds(ids []Identity) []bool                      { return make([]bool, len(ids)) }
func (noCache) Room() Room                                       { return Room{Limit: maxHeld, Empty: true} }
func (noCache) SaveAhead(context.Context, Object, *Content) bool { return false }

// Stats counts what a Tier has done since New.
type Stats struct {
	Hits    int64 // objects fetched, saved and used
	Misses  int64 // fetches that found no record
	Uploads int64 // records stored
	Errors  int64 // fetches and uploads that failed
	Skipped int64 // fetches and uploads that were not tried
}

// A Tier fetches objects from a Remote and uploads them to it. It is safe for
// concurrent use. A nil Tier finds nothing and uploads nothing.
type Tier struct {
	health   *health
	fetcher  *fetcher
	uploader *uploader // nil if the Tier is read-only
	tally    *tally

	stopFetching context.CancelFunc
	closeOnce    sync.Once
}

// New returns a Tier, or nil if opts.Remote is nil. It does no I/O.
func New(opts Options) *Tier {
	if opts.Remote == nil {
		return nil
	}
	link, ok := opts.Remote.(*Link)
	if !ok {
		link = &Link{Remote: opts.Remote}
	}
	t := &Tier{tally: &tally{warn: warn.New(opts.Logger)}}
	var fetching context.Context
	fetching, t.stopFetching = context.WithCancel(context.Background())
	t.health = &health{
		client: newClient(link.Remote, opts.Timeout, cmp.Or(opts.Zstd, new(zstdpool.Pool))),
		state:  newStateDir(cmp.Or(opts.FS, vfs.OS), opts.Dir, link.Remote, opts.Timeout),
		tally:  t.tally,
		ctx:    fetching,
	}
	ahead := newPrefetcher(t.health, link, cmp.Or[Cache](opts.Cache, noCache{}))
	uploading := new(keyLocks)
	if !opts.ReadOnly {
		t.uploader = newUploader(t.health, link, ahead, uploading)
		t.health.writes = t.uploader.queue
	}
	t.fetcher = &fetcher{
		health: t.health, ahead: ahead, uploader: t.uploader,
		guesser: &guesser{ctx: fetching, client: t.health.client, loader: ahead.loader, locks: uploading},
	}
	link.tier = t
	return t
}

// Stats returns the counters.
func (t *Tier) Stats() Stats {
	if t == nil {
		return Stats{}
	}
	return Stats{
		Hits:    t.tally.hits.Load(),
		Misses:  t.tally.misses.Load(),
		Uploads: t.tally.uploads.Load(),
		Errors:  t.tally.errors.Load(),
		Skipped: t.tally.skipped.Load(),
	}
}

// Close waits for the uploads until ctx ends or, if ctx has no deadline, for a
// bounded time. Then it ends every call to the remote, and the Tier does nothing more.
func (t *Tier) Close(ctx context.Context) {
	if t == nil {
		return
	}
	t.closeOnce.Do(func() {
		defer context.AfterFunc(ctx, t.stopFetching)() // an upload may be waiting for a probe
		t.fetcher.ahead.stop()
		if t.uploader != nil {
			t.uploader.close(ctx)
		}
		t.stopFetching()
		t.health.client.background.wait()
	})
}

var errClosed = errors.New("the cache was closed first")

// A tally counts what becomes of fetches and uploads.
type tally struct {
	warn *warn.Logger

	hits, misses, uploads, errors, skipped atomic.Int64
	lost                                   atomic.Int64 // uploads that failed or were not tried
}

// All failures share one warning: a sick remote fails hundreds of times in one
// build, in several ways.
const warning = "derived: the remote cache failed"

// fail counts a failure.
func (t *tally) fail(op, name string, err error) {
	t.errors.Add(1)
	t.warn.Once(warning, errs.Wrap("derived", op, name, err))
}
