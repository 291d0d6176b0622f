package memtable

import "github.com/larder/larder/internal/prefetch"

// A Filter is a Bloom filter of keys, each given by its [Hash]. It errs on 1% of
// keys at a million, and beyond some ten million it merely stops helping. It is
// for one goroutine at a time.
type Filter [1 << 18]uint64

func (f *Filter) locate(hash uint64) (word []uint64, mask uint64) {
	return f[hash>>46:][:1], 1<<(hash>>28&63) | 1<<(hash>>34&63) | 1<<(hash>>40&63)
}

// Add adds a key.
func (f *Filter) Add(hash uint64) {
	word, mask := f.locate(hash)
	word[0] |= mask
}

// MayHave reports false only for a key that was never added.
func (f *Filter) MayHave(hash uint64) bool {
	word, mask := f.locate(hash)
	return word[0]&mask == mask
}

// Prefetch starts loading what Add and MayHave read.
func (f *Filter) Prefetch(hash uint64) {
	word, _ := f.locate(hash)
	prefetch.Slice(word)
}
