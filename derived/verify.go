package derived

import (
	"cmp"
	"context"
	"errors"
	"io"

	"github.com/larder/larder/derived/internal/catalog"
)

// VerifyOptions are the settings of [Cache.Verify].
type VerifyOptions struct {
	// Progress, if set, gets the report so far: at the start, after each object, and many times
	// within a large one. It runs on Verify's goroutine and may use the cache.
	Progress func(VerifyReport)
}

// A VerifyReport says what [Cache.Verify] has checked and repaired.
type VerifyReport struct {
	Objects, TotalObjects int64 // checked so far, and held at the start
	Bytes, TotalBytes     int64 // likewise, measured as for [Limits.Bytes]

	Damaged int64 // objects dropped because their content was altered or missing
	Orphans int64 // files and trees deleted that belonged to nobody

	// IndexReset means that the index was damaged, so that the cache had to be emptied, at some
	// time since Open or the last Verify.
	IndexReset bool
	// IndexRepaired is like IndexReset for damage that cost at most the objects that it touched.
	IndexRepaired bool
}

// Verify reads the whole index, checks all content against its Digest, drops what is damaged, and
// deletes files that belong to no object.
//
// Damage is no error: the report tells of it, even when Verify ends early.
// Other calls and processes can use the cache meanwhile. Verify is not an access.
//
// A cache stays correct without Verify, which only finds damage before a reader does.
func (c *Cache) Verify(ctx context.Context, opts VerifyOptions) (VerifyReport, error) {
	v := &verification{dir: c.local, ctx: ctx, progress: opts.Progress, sound: make(map[catalog.File]bool)}
	err := c.local.life.ready(ctx)
	for _, step := range []func() error{v.checkIndex, v.checkFiles, v.checkObjects} {
		if err == nil {
			err = step()
		}
	}
	v.IndexReset = c.local.indexEmptied.Swap(false)
	v.IndexRepaired = c.local.indexDamaged.Swap(false) && !v.IndexReset
	return v.VerifyReport, wrap("verify", c.dir, err)
}

// A verification is one call of Verify.
type verification struct {
	VerifyReport
	dir      *directory
	ctx      context.Context
	progress func(VerifyReport)
	sound    map[catalog.File]bool // the verdicts on shared files that have been read
}

func (v *verification) report() {
	if v.progress != nil {
		v.progress(v.VerifyReport)
	}
}

func (v *verification) update(fn func(*catalog.Tx) error) error {
	_, err := v.dir.apply(v.ctx, change{patience: forever, urgent: true, fn: fn})
	return err
}

func (v *verification) checkIndex() error {
	if err := v.dir.catalog.Verify(); err != nil {
		return err
	}
	return v.update(func(tx *catalog.Tx) error {
		stats := tx.Stats()
		v.TotalObjects, v.TotalBytes = stats.Objects, stats.Bytes
		return nil
	})
}

func (v *verification) checkFiles() (err error) {
	v.report()
	v.Orphans, err = v.dir.tidy(v.ctx, forever)
	if err != nil {
		return err
	}
	var epoch uint64
	err = v.dir.view(func(view *catalog.View) error {
		epoch = view.NextFile().Epoch
		return nil
	})
	if err != nil {
		return err
	}
	buckets, err := v.dir.blobs.Buckets(epoch)
	if err != nil {
		return err
	}
	for _, bucket := range buckets {
		s := &sweep{dir: v.dir}
		s.listBucket(epoch, bucket)
		orphans, err := s.run(v.ctx, forever, func(*catalog.Tx) {})
		v.Orphans += orphans
		if err := cmp.Or(err, v.ctx.Err()); err != nil {
			return err
		}
	}
	return nil
}

func (v *verification) checkObjects() error {
	for at := (catalog.Cursor{}); !at.Done; {
		var entries []*catalog.Entry
		var next catalog.Cursor
		err := v.dir.view(func(view *catalog.View) error {
			var page []*catalog.Record
			page, next = view.Page(at)
			entries = nil
			for _, r := range page {
				if e := view.Object(r.ID); e != nil {
					entries = append(entries, e)
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
		for _, e := range entries {
			if err := v.checkObject(e); err != nil {
				return err
			}
			v.Objects++
			v.report()
		}
		at = next
	}
	return nil
}

// checkObject takes no lease. If the object is evicted meanwhile, there is nothing to drop.
func (v *verification) checkObject(e *catalog.Entry) error {
	sound, seen := v.sound[e.Blob.File]
	if sound {
		return v.dir.life.ready(v.ctx)
	}
	start, progress := v.Bytes, io.Discard
	if !seen {
		progress = &progressWriter{v: v, entry: e, start: start}
	}
	_, err := v.dir.verify(v.ctx, progress, e, blobOf(e).ByDigest())
	if err != nil && !errors.Is(err, ErrCorrupt) {
		return err
	}
	if v.dir.dropIfDamaged(e, err) {
		v.Damaged++
	}
	if !seen {
		v.Bytes = start + e.Blob.Size
	}
	if e.Blob.Shared() {
		v.sound[e.Blob.File] = err == nil
	}
	return nil
}

// A progressWriter reports the share of an object that has been read, in bytes as stored.
type progressWriter struct {
	v           *verification
	entry       *catalog.Entry
	start, read int64
}

func (w *progressWriter) Write(p []byte) (int, error) {
	w.read += int64(len(p))
	if w.read < w.entry.Size {
		w.v.Bytes = w.start + int64(float64(w.entry.Blob.Size)*float64(w.read)/float64(w.entry.Size))
		w.v.report()
	}
	return len(p), nil
}
