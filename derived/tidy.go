package derived

import (
	"errors"

	"github.com/larder/larder/derived/internal/blobs"
	"github.com/larder/larder/derived/internal/catalog"
	"github.com/larder/larder/derived/internal/platform"
	"github.com/larder/larder/derived/internal/tree"
)

// tidyInterval is the number of saves after which a long-lived Cache tidies again.
const tidyInterval = 1024

// tidy clears up after sessions that have died, a power loss and a lost index. Its cost does not
// grow with the cache. It returns the number of orphans, files and trees, that it deleted.
func (d *directory) tidy() (orphans int64, err error) {
	var abandoned []string
	var trimming bool
	err = d.update(func(tx *catalog.Tx) error {
		if err := d.session.Join(); err != nil {
			return err
		}
		orphans, err = d.deleteOrphans(tx)
		if err != nil {
			return err
		}
		tx.Reap()
		trimming = tx.Trimming()
		abandoned, err = d.abandoned(tx)
		return err
	})
	if err != nil {
		return 0, err
	}
	for _, path := range abandoned {
		err = errors.Join(err, tree.Remove(d.fs, path))
	}
	if trimming {
		err = errors.Join(err, d.trim(catalog.ID{}))
	}
	return orphans + int64(len(abandoned)), err
}

func (d *directory) tidyOrWarn() {
	_, err := d.tidy()
	d.warn(warnUntidy, err)
}

// deleteOrphans deletes the files that a power loss has left, a few buckets at a time, and that of
// a save which was killed just before its commit. It needs the lock, since a save may be about to
// use one of those numbers.
func (d *directory) deleteOrphans(tx *catalog.Tx) (orphans int64, err error) {
	next := blobs.File(tx.NextFile())
	buckets, err := tx.NextAudit(platform.Boot(), next.Bucket(), func() ([]uint64, error) { return d.blobs.Buckets(next.Epoch) })
	if err := errors.Join(err, tx.Err()); err != nil {
		return 0, err
	}
	for _, bucket := range buckets {
		n, err := d.blobs.DeleteOrphans(next.Epoch, bucket, tx.Wants)
		orphans += n
		if err != nil {
			return orphans, err
		}
	}
	// If this fails, the next save replaces the file.
	found, _ := d.blobs.Delete(next, 0)
	if found {
		orphans++
	}
	return orphans, nil
}

// abandoned returns the temporary files of dead sessions, and the folders of lost indexes once
// nobody can have a handle into them.
func (d *directory) abandoned(tx *catalog.Tx) (paths []string, err error) {
	temps, err := d.session.List()
	if err != nil {
		return nil, err
	}
	for owner, files := range temps {
		if !tx.Alive(owner) {
			paths = append(paths, files...)
		}
	}
	if tx.OtherEpochsInUse() {
		return paths, nil
	}
	epochs, err := d.blobs.OtherEpochs(tx.NextFile().Epoch)
	return append(paths, epochs...), err
}
