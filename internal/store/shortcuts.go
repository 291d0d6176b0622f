package store

import (
	"github.com/larder/larder/internal/store/manifest"
	"github.com/larder/larder/internal/store/memtable"
	"github.com/larder/larder/internal/table"
)

// The shortcuts of a layer spare lookups their waits for memory. They are kept on the
// heap, take a pass over the layer to build, and never change.
//
// With them, a Get among 1M entries in seven layers waits for memory once, as it does
// if there is one layer, and is 1.3 times as fast.
type shortcuts struct {
	filter    filter           // nil for the bottom, which has most keys that are sought
	predictor *table.Predictor // may be nil
}

// A filter is a Bloom filter of keys, each given by its table hash, with all the bits
// of a key in one word. It errs on about 1% of absent keys.
type filter []uint64

func newFilter(keys int) filter {
	const bitsPerKey = 14
	return make(filter, keys*bitsPerKey/64+1)
}

func (f filter) word(hash uint64) *uint64 { return &f[hash>>32*uint64(len(f))>>32] }

func filterMask(hash uint64) uint64 {
	return 1<<(hash>>8&63) | 1<<(hash>>14&63) | 1<<(hash>>20&63) | 1<<(hash>>26&63)
}

// excludes reports true only for a key that the layer does not have. The mask is the
// key's filterMask.
func (f filter) excludes(hash, mask uint64) bool { return len(f) > 0 && *f.word(hash)&mask != mask }

// wantsShortcuts reports whether l is sound, no longer changes, and has none yet.
func (l *layer) wantsShortcuts() bool {
	return l.data != nil && l.salvage == nil && !l.unsealed() && l.shortcuts.Load() == nil
}

// readsBeforeShortcuts returns after how many reads of layers it pays to build the
// shortcuts that they lack, or 0 for never. A filter costs a thirtieth as much for each
// entry as it saves in a read, and a predictor less.
func readsBeforeShortcuts(layers []*layer) int64 {
	const (
		fitsInCache  = 1 << 20 // bytes
		bytesPerRead = 1 << 10
		leastReads   = 2 << 10
	)
	var lacking uint64
	for _, l := range layers {
		if l.wantsShortcuts() {
			lacking += l.Size
		}
	}
	if lacking == 0 || sizeOf(layers) < fitsInCache {
		return 0
	}
	return int64(max(lacking/bytesPerRead, leastReads))
}

// buildShortcuts gives l its shortcuts. Damage is for a lookup to find, and leaves it
// with empty ones.
func (l *layer) buildShortcuts() {
	var built shortcuts
	_ = l.guard(func() (err error) {
		if l.table != nil {
			built.predictor = l.table.Predictor()
		}
		if l.Kind != manifest.Bottom {
			built.filter, err = filterOf(l)
		}
		return err
	})
	l.shortcuts.Store(&built)
}

// filterOf returns a filter of all the keys of l, tombstones included. The caller
// catches faults.
func filterOf(l *layer) (filter, error) {
	if l.table == nil {
		f := newFilter(l.mem.Len())
		for o := range memtable.Ops(l.mem.Batch()) {
			hash := table.Hash(o.Key)
			*f.word(hash) |= filterMask(hash)
		}
		return f, nil
	}
	f, cursor := newFilter(l.table.Len()), l.table.Cursor()
	for cursor.Next() {
		hash := table.Hash(cursor.Key())
		*f.word(hash) |= filterMask(hash)
	}
	if err := cursor.Err(); err != nil {
		return nil, err
	}
	return f, nil
}
