package derived

import (
	"context"
	"errors"
	"io"
	"os"
	"time"

	"github.com/larder/larder/derived/internal/blobs"
	"github.com/larder/larder/derived/internal/catalog"
	"github.com/larder/larder/internal/vfs"
)

// trim takes the remaining steps of a long eviction. It spares the object that they make room for,
// if any. The change says how to run each step.
func (d *directory) trim(ctx context.Context, how change, spared catalog.ID) error {
	for more := true; more; {
		how.fn = func(tx *catalog.Tx) error {
			tx.Eviction.Trim(spared)
			more = tx.Trimming()
			return nil
		}
		if _, err := d.apply(ctx, how); err != nil {
			return err
		}
	}
	return nil
}

// A step that finds the disk full has spaceFirst bytes evicted for it, and twice as many each time
// that this does not help. Giving up after spaceRounds keeps a disk that others fill, or that never
// gives space back, from costing the whole cache.
const (
	spaceFirst  = 64 << 10
	spaceRounds = 5
)

// errNothingToFree undoes an eviction that would not help, before it spends the index's reserve.
var errNothingToFree = errors.New("no eviction would free enough space")

// applyOnFullDisk applies a change that there was no room to record.
//
// One that frees space deletes its files before the commit. Should that still fail, the objects are
// misses. One that insists does without the latest order of access and, if it frees space, may also
// cost other objects and periods of grace.
func (d *directory) applyOnFullDisk(ctx context.Context, c change) (todo catalog.Todo, err error) {
	if c.insists {
		c.mode |= catalog.Lean
	}
	fn := c.fn
	for round := range spaceRounds + 1 {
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
		todo, err = d.run(ctx, c)
		d.followUp(todo)
		if !c.insists || c.mode&catalog.Freeing == 0 || !vfs.IsFull(err) {
			break
		}
	}
	return todo, err
}

// withSpace runs step. If the disk is full, it evicts the least recently accessed objects and runs
// step again, for as long as worthIt says so of the bytes that the cache still holds.
func (d *directory) withSpace(ctx context.Context, patience time.Duration, worthIt func(held int64) bool, step func() error) error {
	err := step()
	for round := 0; vfs.IsFull(err) && round < spaceRounds; round++ {
		_, evictErr := d.apply(ctx, change{patience: patience, mode: catalog.Freeing, fn: func(tx *catalog.Tx) error {
			if !worthIt(tx.Stats().Bytes) || !tx.Eviction.ForSpace(spaceFirst<<round, catalog.KeepGraces) {
				return errNothingToFree
			}
			return nil
		}})
		// Even a commit that fails for want of space has deleted the files.
		if evictErr != nil && !vfs.IsFull(evictErr) {
			break
		}
		d.warn("derived: the disk is full, so objects are evicted before the limits demand it", err)
		err = step()
	}
	return err
}

// withSpace runs a step of a draft whose file has storedSize bytes so far.
func (d *draft) withSpace(storedSize int64, step func() error) error {
	return d.dir.withSpace(d.ctx, d.patience, func(held int64) bool {
		if d.expectedSize > 0 {
			return d.expectedSize-storedSize <= held+blobs.ChunkSize
		}
		// Content of unknown size may never fit, so it gets at most half of the cache.
		if d.heldAtFirst == 0 {
			d.heldAtFirst = held
		}
		return held > d.heldAtFirst/2
	}, step)
}

// sizeOf returns how much r has left to read, or zero if it does not say.
func sizeOf(r io.Reader) int64 {
	switch r := r.(type) {
	case interface{ Len() int }:
		return int64(r.Len())
	case *os.File:
		info, statErr := r.Stat()
		at, seekErr := r.Seek(0, io.SeekCurrent)
		if statErr == nil && seekErr == nil && info.Mode().IsRegular() {
			return info.Size() - at
		}
	}
	return 0
}
