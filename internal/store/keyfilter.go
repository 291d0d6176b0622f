package store

import "github.com/larder/larder/internal/store/memtable"

// maxSmallRun is the size of the largest run that is quick to read whole.
const maxSmallRun = 4 << 20

// A keyFilter knows which keys the top layers cannot have. A write has to return
// the old value, and this spares a bulk load of new keys from looking for one in
// every layer, which makes 1M Sets 1.1 times as fast.
//
// A layer is covered if the filter has all its keys. The zero value covers none.
// It is guarded by stack.mu.
type keyFilter struct {
	keys *memtable.Filter // nil until a bulk load
}

// candidates returns those of layers, the whole stack, that may have a key.
func (f *keyFilter) candidates(layers []*layer, q *query) []*layer {
	if f.keys == nil || f.keys.MayHave(q.memtableHash()) {
		return layers
	}
	return uncovered(layers)
}

// cover adds the keys of the top layers, as far as they are journals or small.
// A journal adds its later keys itself.
func (f *keyFilter) cover(layers []*layer) {
	if f.keys == nil {
		f.keys = new(memtable.Filter)
	}
	for _, l := range layers {
		if l.covered {
			continue
		}
		if l.mem == nil && l.Size > maxSmallRun || l.lost != nil {
			break
		}
		l.covered = f.addKeys(l) == nil // damage is for a lookup to find
		if l.covered && l.mem != nil {
			l.mem.Feed(f.keys)
		}
	}
}

func (f *keyFilter) addKeys(l *layer) error {
	m := newMerger([]*layer{l})
	if err := m.seek(nil); err != nil {
		return err
	}
	for o := new(memtable.Op); ; {
		more, err := m.copyNext(o)
		if !more {
			return err
		}
		f.keys.Add(memtable.Hash(o.Key))
	}
}

// uncovered returns the layers in which a key that the filter lacks can be.
func uncovered(layers []*layer) []*layer {
	for len(layers) > 0 && layers[0].covered {
		layers = layers[1:]
	}
	return layers
}
