package derived

import (
	"context"
	"io"
	"os"
	"time"

	"github.com/larder/larder/derived/internal/blobs"
	"github.com/larder/larder/derived/internal/catalog"
	"github.com/larder/larder/internal/vfs"
)

// trim takes the remaining steps of a long eviction. It spares the object that they make room for,
// if any.
func (d *directory) trim(ctx context.Context, patience time.Duration, spared catalog.ID) error {
	for more := true; more; {
		_, err := d.apply(ctx, change{patience: patience, frees: true, fn: func(tx *catalog.Tx) error {
			tx.Eviction.Trim(spared)
			more = tx.Trimming()
			return nil
		}})
		if err != nil {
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

// withSpace runs step, which is part of some work that needs stillNeeded more bytes, or zero if that
// is not known. If the disk is full, it evicts the least recently accessed objects and runs step
// again. It evicts nothing for work that needs more than the whole cache could give.
func (d *directory) withSpace(ctx context.Context, patience time.Duration, stillNeeded int64, step func() error) error {
	err := step()
	for round := 0; vfs.IsFull(err) && round < spaceRounds; round++ {
		freed := false
		_, evictErr := d.apply(ctx, change{patience: patience, frees: true, fn: func(tx *catalog.Tx) error {
			freed = stillNeeded <= tx.Stats().Bytes+blobs.ChunkSize && tx.Eviction.ForSpace(spaceFirst<<round)
			return nil
		}})
		// Even a commit that fails for want of space has deleted the files.
		if !freed || evictErr != nil && !vfs.IsFull(evictErr) {
			break
		}
		d.warn("derived: the disk is full, so objects are evicted before the limits demand it", err)
		err = step()
	}
	return err
}

// withSpace runs a step of a draft whose file has storedSize bytes so far.
func (d *draft) withSpace(storedSize int64, step func() error) error {
	return d.dir.withSpace(d.ctx, d.patience, d.expectedSize-storedSize, step)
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
