package derived

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"slices"
	"time"

	"github.com/larder/larder/derived/internal/blobs"
	"github.com/larder/larder/derived/internal/catalog"
	"github.com/larder/larder/derived/internal/tree"
)

// tidyInterval is the number of saves after which a long-lived Cache tidies again.
const tidyInterval = 1024

// isTidy reports, without a transaction, that there is nothing to tidy. A session that was killed, or
// could not clear up after itself, has left its lock file as the sign of that.
func (d *directory) isTidy() bool {
	due := true
	todo, err := d.catalog.View(func(v *catalog.View) error {
		due = v.UpkeepDue()
		return nil
	})
	d.followUp(todo)
	if due || err != nil {
		return false
	}
	abandoned, err := d.session.Abandoned()
	return len(abandoned) == 0 && err == nil
}

// tidy clears up after sessions that have died, a power loss and damage to the index. Its cost does
// not grow with the cache. It returns the number of orphans, files and trees, that it deleted.
func (d *directory) tidy(ctx context.Context, patience time.Duration) (orphans int64, err error) {
	if err := d.catalog.NotShared(); err != nil {
		return 0, err // every session would seem dead
	}
	// A session that cannot join, on a full disk say, can still free space.
	joinErr := d.session.Rejoin()
	abandoned, listErr := d.session.Abandoned()
	s := &sweep{dir: d}
	s.listSuspects()
	var trimming bool
	orphans, err = s.run(ctx, patience, func(tx *catalog.Tx) {
		tx.Reap()
		trimming = tx.Trimming()
	})
	if err == nil && trimming {
		err = d.trim(ctx, change{patience: patience, mode: catalog.Freeing}, catalog.ID{})
	}
	// These go last, so that they remain as a sign if this process is killed too. If it has only
	// failed, its own lock file becomes the sign.
	if joinErr != nil && err != nil {
		abandoned = slices.DeleteFunc(abandoned, d.session.IsLockFile)
	}
	deleted, clearErr := d.session.Clear(abandoned)
	orphans, err = orphans+deleted, errors.Join(err, listErr, clearErr)
	if err != nil {
		d.untidy.Store(true)
	}
	return orphans, cmp.Or(joinErr, err)
}

func (d *directory) tidyOrWarn() {
	_, err := d.tidy(context.Background(), briefly)
	d.warn(warnUntidy, err)
}

// A sweep deletes orphans. It lists what is on disk under no lock, has a transaction say which of
// that is not wanted, and deletes it afterwards.
type sweep struct {
	dir    *directory
	files  []blobs.File
	strays []string           // which no index can want
	epochs []string           // the folders of all epochs
	audit  *catalog.AuditStep // nil unless the files are those of one
	err    error              // of the listing
}

// listSuspects lists the file of a save that was killed just before its commit, the folders of lost
// indexes, and the next few buckets of an audit.
func (s *sweep) listSuspects() {
	d := s.dir
	var next blobs.File
	s.err = d.viewAsIs(func(v *catalog.View) error {
		next, s.audit = blobs.File(v.NextFile()), nil
		if next.Epoch == 0 || !v.AuditDue() {
			return nil
		}
		buckets, err := d.blobs.Buckets(next.Epoch)
		s.audit = v.PlanAudit(next.Bucket(), buckets)
		return err
	})
	if s.err != nil || next.Epoch == 0 { // the index is new or lost
		return
	}
	if s.audit != nil {
		for _, bucket := range s.audit.Buckets {
			s.listBucket(next.Epoch, bucket)
		}
	} else if d.blobs.Exists(next) {
		s.files = append(s.files, next)
	}
	epochs, err := d.blobs.Epochs()
	s.epochs, s.err = epochs, errors.Join(s.err, err)
}

func (s *sweep) listBucket(epoch, bucket uint64) {
	files, strays, err := s.dir.blobs.List(epoch, bucket)
	s.files, s.strays, s.err = append(s.files, files...), append(s.strays, strays...), errors.Join(s.err, err)
}

// run deletes the orphans among what has been listed, and returns their number. Its transaction
// begins with first.
func (s *sweep) run(ctx context.Context, patience time.Duration, first func(*catalog.Tx)) (orphans int64, err error) {
	var unwanted []string
	_, err = s.dir.apply(ctx, change{patience: patience, urgent: true, fn: func(tx *catalog.Tx) error {
		first(tx)
		orphans, unwanted = s.disown(tx)
		return nil
	}})
	if err != nil {
		return 0, err
	}
	for _, path := range unwanted {
		err := tree.Remove(s.dir.fs, path)
		if err == nil {
			orphans++
		} else if errors.Is(err, fs.ErrPermission) { // it is another user's to delete
			s.dir.warn(warnUntidy, err)
		} else {
			s.err = errors.Join(s.err, err)
		}
	}
	return orphans, s.err
}

// disown puts the orphans among the files in the trash. It returns their number, and the other paths
// that are to go.
func (s *sweep) disown(tx *catalog.Tx) (orphans int64, unwanted []string) {
	if tx.Files.ForgottenInUse() {
		return 0, nil
	}
	for _, f := range s.files {
		// One that has gone since the listing was only evicted.
		if !tx.Files.Wants(catalog.File(f)) && s.dir.blobs.Exists(f) && tx.Files.Disown(catalog.File(f)) {
			orphans++
		}
	}
	if s.audit != nil && s.err == nil {
		tx.Files.Audited(s.audit)
	}
	current := s.dir.blobs.EpochPath(tx.NextFile().Epoch)
	others := slices.DeleteFunc(slices.Clone(s.epochs), func(path string) bool { return path == current })
	return orphans, append(others, s.strays...)
}
