package store

import (
	"github.com/larder/larder/internal/store/manifest"
	"github.com/larder/larder/internal/store/memtable"
	"github.com/larder/larder/internal/table"
)

// The shortcuts of a layer spare lookups their waits for memory. They are kept on the
// heap, take a pass over the layer to build, and never change.
type shortcuts struct {
	filter    filter           // nil for a layer that is worth searching in any case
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

// withoutShortcuts returns those of layers that are sound, no longer change, and have
// no shortcuts yet. It needs stack.mu held.
func withoutShortcuts(layers []*layer) (lacking []*layer) {
	for _, l := range layers {
		if l.salvage == nil && !l.unsealed() && l.shortcuts.Load() == nil {
			lacking = append(lacking, l)
		}
	}
	return lacking
}

// buildShortcuts gives l its shortcuts. Damage is for a lookup to find, and leaves it
// with empty ones.
func (l *layer) buildShortcuts() {
	var built shortcuts
	_ = l.guard(func() (err error) {
		if l.table != nil {
			built.predictor = l.table.Predictor()
		}
		// A large filter is itself a wait for memory, ahead of the one that it is to spare.
		if l.Kind != manifest.Bottom && (l.Size <= maxSmallRun || built.predictor == nil) {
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
