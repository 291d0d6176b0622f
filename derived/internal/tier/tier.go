// Package tier shares a derived cache's objects through a remote store, in
// such a way that no behaviour of the store can break a build.
//
// An object travels as a record, under a key made from its name and
// attributes, and as compressed content, under a key made from its digest.
// Small content rides in the record. docs/formats/remote.md gives the bytes.
package tier

import (
	"cmp"
	"context"
	"errors"
	"fmt"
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
	Remote   Remote
	ReadOnly bool           // never upload
	Dir      string         // a folder for the tier alone, made when first needed
	Logger   *slog.Logger   // nil means slog.Default()
	FS       vfs.FS         // holds Dir; nil means vfs.OS
	Zstd     *zstdpool.Pool // nil means one of the tier's own
}

// Stats counts what a Tier has done since New.
type Stats struct {
	Hits    int64 // objects fetched and saved
	Misses  int64 // fetches that the remote had no record for
	Uploads int64 // records stored
	Errors  int64 // fetches and uploads that failed
	Skipped int64 // fetches and uploads that were not tried
}

// A Tier fetches objects from a Remote and uploads them to it. It is safe for
// concurrent use. A nil Tier finds nothing and uploads nothing.
type Tier struct {
	opts Options

	// A store may well serve reads and refuse writes, so each rests alone.
	reads, writes breaker
	answered      atomic.Bool // some call to the remote has returned by itself
	queue         queue
	notes         notes

	fetching, uploading         context.Context
	stopFetching, stopUploading context.CancelCauseFunc
	closeOnce                   sync.Once

	warn                                   *warn.Logger
	hits, misses, uploads, errors, skipped atomic.Int64
}

// Close allows the uploads that remain closeWait, and a second more for every
// closeRate bytes of them, so that a short-lived process can send a large object.
const (
	closeWait = 30 * time.Second
	closeRate = 4 << 20
)

var errClosed = errors.New("the cache was closed first")

// New returns a Tier, or nil if opts.Remote is nil. It does no I/O.
func New(opts Options) *Tier {
	if opts.Remote == nil {
		return nil
	}
	opts.FS, opts.Zstd = cmp.Or(opts.FS, vfs.OS), cmp.Or(opts.Zstd, new(zstdpool.Pool))
	t := &Tier{opts: opts, warn: warn.New(opts.Logger), notes: newNotes(opts.FS, opts.Dir, opts.Remote)}
	t.reads.direction, t.writes.direction = "reads", "writes"
	t.queue.init(t.upload)
	t.fetching, t.stopFetching = context.WithCancelCause(context.Background())
	t.uploading, t.stopUploading = context.WithCancelCause(context.Background())
	return t
}

// Stats returns the counters.
func (t *Tier) Stats() Stats {
	if t == nil {
		return Stats{}
	}
	return Stats{
		Hits:    t.hits.Load(),
		Misses:  t.misses.Load(),
		Uploads: t.uploads.Load(),
		Errors:  t.errors.Load(),
		Skipped: t.skipped.Load(),
	}
}

// Close ends the fetches in flight, and waits a bounded time for the uploads.
// Afterwards the Tier does nothing.
func (t *Tier) Close() {
	if t == nil {
		return
	}
	t.closeOnce.Do(func() {
		t.stopFetching(errClosed)
		bound := closeWait + time.Duration(t.queue.close()/closeRate)*time.Second
		timer := time.AfterFunc(bound, func() { t.stopUploading(errClosed) })
		defer timer.Stop()
		t.queue.wait()
	})
}

// All failures share one warning: a sick remote fails hundreds of times in one
// build, in several ways.
const warning = "derived: the remote cache failed"

// fault counts a failure.
func (t *Tier) fault(op, name string, err error) {
	t.errors.Add(1)
	t.warn.Once(warning, errs.Wrap("derived", op, name, err))
}

// admit reports whether the remote may be tried in b's direction.
func (t *Tier) admit(b *breaker) (attempt, bool) {
	var left time.Duration
	b.loadNote.Do(func() {
		left = t.notes.loadRest(b.direction)
		if left > 0 {
			b.rest(time.Now().Add(left))
		}
	})
	if left > 0 {
		t.warn.Once(warning, fmt.Errorf("it stalled a moment ago, and is left alone for another %v", left.Round(time.Second)))
	}
	return b.admit()
}

// blame counts a failure against the remote, which may start a rest.
func (t *Tier) blame(b *breaker, a attempt, err error) {
	stalled := errors.Is(err, errStalled)
	if stalled && !t.answered.Load() {
		// The remote has never answered, so the other direction would stall too.
		until := a.endOfRest()
		for _, b := range []*breaker{&t.reads, &t.writes} {
			b.rest(until)
			t.notes.saveRest(b.direction, until)
		}
		return
	}
	until, resting := b.fail(a, stalled)
	if resting && stalled {
		t.notes.saveRest(b.direction, until)
	}
}
