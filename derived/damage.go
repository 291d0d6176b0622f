package derived

import (
	"context"
	"errors"
	"io"

	"github.com/larder/larder/derived/internal/blobs"
	"github.com/larder/larder/derived/internal/catalog"
	"github.com/larder/larder/derived/internal/platform"
	"github.com/larder/larder/internal/verify"
)

// unchanged reports whether b's file is as it was when last known to be right.
func (d *directory) unchanged(b catalog.Blob) bool {
	return !d.updater.pending.isDamaged(b) && d.blobs.Unchanged(blobs.File(b.File), platform.Stamp(b.Stamp))
}

// probe is [blobs.Store.Probe], but also knows the damage that could not be recorded.
func (d *directory) probe(e *catalog.Entry) (unchanged bool, err error) {
	if d.updater.pending.isDamaged(e.Blob) {
		return false, blobs.ErrAltered
	}
	return d.blobs.Probe(blobOf(e))
}

// verify reads all of e's content through check, copying it to w. If it is right, verify records
// the file's stamp, which spares later callers the reading, and returns it.
func (d *directory) verify(ctx context.Context, w io.Writer, e *catalog.Entry, check verify.Check) (platform.Stamp, error) {
	b := blobOf(e)
	stamp, err := d.blobs.Verify(w, b, check, d.life.stop(ctx))
	if err != nil || stamp == b.Stamp {
		return stamp, err
	}
	err = d.updateBriefly(func(tx *catalog.Tx) error {
		tx.SetStamp(e, uint64(stamp))
		return nil
	})
	d.warn(warnUnrecorded, err)
	return stamp, nil
}

// dropIfDamaged acts on an error from reading e. If that is ErrCorrupt, it drops the object and marks
// the blob, so that others who share it miss, and the next save of that content replaces the file.
func (d *directory) dropIfDamaged(e *catalog.Entry, cause error) (dropped bool) {
	if !errors.Is(cause, ErrCorrupt) {
		return false
	}
	err := d.updateBriefly(func(tx *catalog.Tx) error {
		dropped = false
		now, ok := tx.BlobOf(e)
		if !ok || now.Stamp != e.Blob.Stamp && d.unchanged(now) {
			return nil // gone or healed since e was read
		}
		tx.SetStamp(e, 0)
		if object := tx.Object(e.ID); object != nil {
			tx.DropDamaged(object, cause)
			dropped = true
		}
		return nil
	})
	if err != nil {
		d.updater.pending.addDamage(e.Blob)
		d.warn("derived: cannot drop a damaged object", errors.Join(cause, err))
	}
	return dropped && err == nil
}
