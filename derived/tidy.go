package derived

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/larder/larder/derived/internal/blobs"
	"github.com/larder/larder/derived/internal/catalog"
	"github.com/larder/larder/derived/internal/tree"
	"github.com/larder/larder/internal/vfs"
)

// tidyInterval is the number of saves after which a long-lived Cache tidies again.
const tidyInterval = 1024

// tidy clears up after sessions that have died, a power loss and damage to the index. Its cost does
// not grow with the cache. It returns the number of orphans, files and trees, that it deleted.
func (d *directory) tidy(ctx context.Context, patience time.Duration) (orphans int64, err error) {
	// A session that cannot join, on a full disk say, can still free space.
	joinErr := d.session.Rejoin()
	var temps, epochs []string
	var trimming bool
	_, err = d.apply(ctx, change{patience: patience, fn: func(tx *catalog.Tx) (err error) {
		temps, err = d.deadTemps(tx)
		if err != nil {
			return err
		}
		orphans, epochs, err = d.clearBlobs(tx)
		tx.Reap()
		trimming = tx.Trimming()
		return err
	}})
	if err != nil {
		orphans, epochs, trimming = 0, nil, false
	}
	for _, path := range slices.Concat(temps, epochs) {
		err = errors.Join(err, tree.Remove(d.fs, path))
		orphans++
	}
	if trimming {
		err = errors.Join(err, d.trim(ctx, change{patience: patience, frees: true}, catalog.ID{}))
	}
	return orphans, cmp.Or(joinErr, err)
}

func (d *directory) tidyOrWarn() {
	_, err := d.tidy(context.Background(), briefly)
	d.warn(warnUntidy, err)
}

// clearBlobs deletes the file of a save that was killed just before its commit, and the orphans of
// a power loss or of damage, a few buckets at a time. It needs the lock, since a save may be about
// to use one of those numbers. It returns the folders of lost indexes for the caller to delete.
func (d *directory) clearBlobs(tx *catalog.Tx) (orphans int64, epochs []string, err error) {
	next := blobs.File(tx.NextFile())
	// If this fails, the next save replaces the file.
	found, _ := d.blobs.Delete(next, 0)
	if found {
		orphans++
	}
	if tx.Files.ForgottenInUse() {
		return orphans, nil, nil
	}
	buckets, err := tx.Files.NextAudit(vfs.Boot(), next.Bucket(), func() ([]uint64, error) { return d.blobs.Buckets(next.Epoch) })
	if err := errors.Join(err, tx.Err()); err != nil {
		return orphans, nil, err
	}
	for _, bucket := range buckets {
		n, err := d.blobs.DeleteOrphans(next.Epoch, bucket, tx.Files.Wants)
		orphans += n
		if err != nil {
			return orphans, nil, err
		}
	}
	epochs, err = d.blobs.OtherEpochs(next.Epoch)
	return orphans, epochs, err
}

// deadTemps returns the temporary files of the sessions that have ended.
func (d *directory) deadTemps(tx *catalog.Tx) (paths []string, err error) {
	temps, err := d.session.List()
	for owner, files := range temps {
		if !tx.Alive(owner) {
			paths = append(paths, files...)
		}
	}
	return paths, err
}
