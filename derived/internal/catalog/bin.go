package catalog

import (
	"maps"
	"slices"
	"sync"
)

// A Bin holds the files that this session has given up and not yet deleted. It is safe for
// concurrent use.
type Bin struct {
	mu     sync.Mutex // a leaf
	files  map[File]bool
	listed bool // tableTrash has a key for this session
}

// Deleted takes a file out of the bin. One that is not reported comes again in a later [Todo].
func (b *Bin) Deleted(f File) {
	b.mu.Lock()
	defer b.mu.Unlock()
	delete(b.files, f)
}

// Empty reports whether all the files have been deleted.
func (b *Bin) Empty() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return len(b.files) == 0
}

// Listed reports whether the index still lists files of the bin's. The first commit after their
// deletion puts that right.
func (b *Bin) Listed() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.listed
}

// contents returns the files of an epoch, and whether the index has a list of them.
func (b *Bin) contents(epoch uint64) (numbers fileNumbers, listed bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for f := range b.files {
		if f.Epoch == epoch {
			numbers = append(numbers, f.Number)
		}
	}
	return numbers, b.listed
}

// take adds what a committed transaction has given up, and returns the files that are to be deleted now.
func (b *Bin) take(from *Files) []File {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.listed = from.trashListed
	if len(from.trash) == 0 && !from.retryTrash {
		return nil
	}
	if b.files == nil {
		b.files = make(map[File]bool)
	}
	for _, f := range from.Trash() {
		b.files[f] = true
	}
	return slices.Collect(maps.Keys(b.files))
}
