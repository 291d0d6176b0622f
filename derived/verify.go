package derived

import (
	"context"
	"errors"

	"github.com/larder/larder/internal/store"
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
}

// Verify reads the whole index, checks all content against its Digest, drops what is damaged, and
// deletes files that belong to no object.
//
// Damage is no error: the report tells of it, even when Verify ends early.
// Other calls and processes can use the cache meanwhile. Verify is not an access.
//
// A cache stays correct without Verify, which only finds damage before a reader does.
func (c *Cache) Verify(ctx context.Context, opts VerifyOptions) (VerifyReport, error) {
	v := &verification{c: c, ctx: ctx, progress: opts.Progress, sound: make(map[fileID]bool)}
	err := c.ready(ctx)
	for _, step := range []func() error{v.checkIndex, v.checkFiles, v.checkObjects} {
		if err == nil {
			err = step()
		}
	}
	c.mu.Lock()
	v.IndexReset, c.indexLost = c.indexLost, false
	c.mu.Unlock()
	return v.VerifyReport, wrap("verify", c.dir, err)
}

type verification struct {
	VerifyReport
	c        *Cache
	ctx      context.Context
	progress func(VerifyReport)
	sound    map[fileID]bool // shared files that have been read
}

func (v *verification) report() {
	if v.progress != nil {
		v.progress(v.VerifyReport)
	}
}

func (v *verification) checkIndex() error {
	c := v.c
	c.mu.Lock()
	defer c.unlock()
	if c.isClosed() {
		return ErrClosed
	}
	if err := c.index.Verify(); err != nil && !errors.Is(err, store.ErrDamaged) {
		return err
	}
	return c.updateLocked(func(t *txn) error {
		v.TotalObjects, v.TotalBytes = t.stats.Objects, t.stats.Bytes
		return nil
	})
}

func (v *verification) checkFiles() (err error) {
	v.report()
	if v.Orphans, err = v.c.tidy(); err != nil {
		return err
	}
	var buckets []uint64
	if err := v.c.update(func(t *txn) error { buckets, err = t.buckets(); return err }); err != nil {
		return err
	}
	for _, bucket := range buckets {
		err := v.c.update(func(t *txn) error {
			n, err := t.audit(bucket)
			v.Orphans += n
			return errors.Join(err, v.ctx.Err())
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (v *verification) checkObjects() error {
	next := allPages()
	for more := true; more; {
		var contents []content
		err := v.c.update(func(t *txn) error {
			var page []*record
			page, more = next(t)
			contents = nil
			for _, r := range page {
				var b blob
				t.need(r.blobKey(), &b)
				contents = append(contents, t.content(r, b))
			}
			return nil
		})
		if err != nil {
			return err
		}
		for _, x := range contents {
			if err := v.checkObject(x); err != nil {
				return err
			}
			v.Objects++
			v.report()
		}
	}
	return nil
}

// checkObject takes no lease. If the object is evicted meanwhile, condemn finds nothing to drop.
func (v *verification) checkObject(x content) error {
	sound, seen := v.sound[x.file]
	if sound {
		return v.c.ready(v.ctx)
	}
	x.byDigest = true
	start, read := v.Bytes, int64(0)
	_, err := v.c.check(v.ctx, writerFunc(func(p []byte) (int, error) {
		if read += int64(len(p)); read < x.Size && !seen {
			v.Bytes = start + int64(float64(x.blob.size)*float64(read)/float64(x.Size))
			v.report()
		}
		return len(p), nil
	}), x)
	if err != nil && !errors.Is(err, ErrCorrupt) {
		return err
	}
	if v.c.condemn(x, err) {
		v.Damaged++
	}
	if !seen {
		v.Bytes = start + x.blob.size
	}
	if x.blob.refs > 1 {
		v.sound[x.file] = err == nil
	}
	return nil
}
