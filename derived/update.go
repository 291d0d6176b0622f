package derived

import (
	"context"

	"github.com/larder/larder/derived/internal/blobs"
	"github.com/larder/larder/derived/internal/catalog"
	"github.com/larder/larder/internal/vfs"
)

// update runs fn as a transaction, for a call that has no context. It may run fn again.
func (d *directory) update(fn func(*catalog.Tx) error) error {
	_, err := d.apply(context.Background(), change{fn: fn, patience: patiently})
	return err
}

// updateBriefly is update for what is not worth a long wait.
func (d *directory) updateBriefly(fn func(*catalog.Tx) error) error {
	return d.updater.full.try(func() error {
		_, err := d.apply(context.Background(), change{fn: fn, patience: briefly})
		return err
	})
}

// apply runs a change and does what that leaves to be done. It returns the Todo, of which only Trim
// is left for the caller.
func (d *directory) apply(ctx context.Context, c change) (catalog.Todo, error) {
	todo, err := d.updater.run(ctx, c)
	d.followUp(todo)
	if vfs.IsFull(err) && (c.urgent || c.mode&catalog.Freeing != 0) {
		return d.applyOnFullDisk(ctx, c)
	}
	return todo, err
}

// applyOnFullDisk applies a change that there was no room to record.
//
// One that frees space deletes its files before the commit. Should that still fail, the objects are
// misses. One that is urgent does without the latest order of access and, if it frees space, may also
// cost other objects and periods of grace.
func (d *directory) applyOnFullDisk(ctx context.Context, c change) (todo catalog.Todo, err error) {
	d.gauge.note(true)
	rounds := 0
	if c.urgent && c.mode&catalog.Freeing != 0 {
		rounds = spaceRounds
	}
	if c.urgent {
		c.mode |= catalog.Lean
	}
	fn := c.fn
	for round := range 1 + rounds {
		c.fn = func(tx *catalog.Tx) error {
			if err := fn(tx); err != nil {
				return err
			}
			if round > 0 { // the change's own files were too small, shared or in their grace
				tx.Eviction.ForSpace(spaceFirst<<(round-1), catalog.BreakGraces)
			}
			tx.BeforeCommit(func() error {
				for _, f := range tx.Files.Trash() {
					_, _ = d.blobs.Delete(blobs.File(f), 0) // followUp tries again
				}
				return nil
			})
			return nil
		}
		todo, err = d.updater.run(ctx, c)
		d.followUp(todo)
		if !vfs.IsFull(err) {
			break
		}
	}
	return todo, err
}

// trim takes the remaining steps of a long eviction. It spares the object that they make room for,
// if any. The change says how to run each step.
func (d *directory) trim(ctx context.Context, how change, spared catalog.ID) error {
	for more := true; more; {
		how.fn = func(tx *catalog.Tx) error {
			tx.Eviction.Trim(spared)
			more = tx.Trimming()
			return nil
		}
		_, err := d.apply(ctx, how)
		if err != nil {
			return err
		}
	}
	return nil
}
