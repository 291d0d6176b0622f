package store

import "github.com/larder/larder/internal/prefetch"

// A keyFilter is a Bloom filter of the keys in the covered layers. A write has
// to return the old value, and this spares a bulk load of new keys from looking
// for one in every layer. It errs on 1% of keys at a million, and beyond some
// ten million it merely stops helping.
//
// Only writers use it, under core.mu.
type keyFilter [1 << 18]uint64

func (f *keyFilter) locate(hash uint64) (word []uint64, mask uint64) {
	return f[hash>>46:][:1], 1<<(hash>>28&63) | 1<<(hash>>34&63) | 1<<(hash>>40&63)
}

func (f *keyFilter) add(hash uint64) {
	word, mask := f.locate(hash)
	word[0] |= mask
}

func (f *keyFilter) mayHave(hash uint64) bool {
	word, mask := f.locate(hash)
	return word[0]&mask == mask
}

func (f *keyFilter) prefetch(hash uint64) {
	word, _ := f.locate(hash)
	prefetch.Slice(word)
}

// coverLocked adds to the filter the keys of the top layers, as far as they are
// journals or small. Later ops of a journal add themselves, and a fold of
// covered layers is covered.
func (c *core) coverLocked() {
	if c.filter == nil {
		c.filter = new(keyFilter)
	}
	for i, l := range c.disk {
		if l.covered {
			continue
		}
		if l.mem == nil && l.size > maxLightRun {
			return
		}
		m, o := newMerger(c.disk[i:i+1], false), new(op)
		err := m.seek(nil)
		for more := true; more && err == nil; {
			if more, err = m.copyNext(o); more {
				c.filter.add(memHash(o.key))
			}
		}
		if l.covered = err == nil; l.covered && l.mem != nil { // damage is for a lookup to find
			l.mem.filter = c.filter
		}
	}
}

// uncovered returns the layers in which a key that the filter lacks can be.
func uncovered(layers []*layer) []*layer {
	for len(layers) > 0 && layers[0].covered {
		layers = layers[1:]
	}
	return layers
}
