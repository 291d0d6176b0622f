package store

import (
	"sync/atomic"

	"github.com/larder/larder/internal/store/word"
)

// The "live" file of a Cache is a page of counters, by which processes tell each
// other what the mark of the head does not:
//
//	changes(8) unused(56) { deletions(8) }
//
// A writer adds 1 to changes after it replaces the manifest, and before it first
// appends to a head. A reader is therefore up to date if changes is as it was
// before its last load, and it has replayed its head up to the mark.
//
// Deleting a key is noted in the word that its hash picks, even if the key is absent
// and nothing is appended. That tells a load that its result is outdated; see [Ticket].
const (
	signalsSize     = 4 << 10
	deletionsOffset = 64
	deletionWords   = (signalsSize - deletionsOffset) / word.Size
)

// A signals is a process's mapping of the counters. A fault
// makes an update do nothing, since the counters cannot
// be written on a full disk.
type signals struct {
	file     *layer
	writable bool
	seen     atomic.Uint64 // the value of changes that the view is up to date with

	// reliable is set if every writer's updates show in this mapping.
	reliable bool
}

// openSignals returns nil if the file cannot be mapped.
func openSignals(f *folder, readOnly bool) *signals {
	file, err := f.mapShared(liveName, signalsSize, true)
	if err == nil {
		return &signals{file: file, writable: true, reliable: !f.mount.Indirect}
	}
	file, err = f.mapShared(liveName, signalsSize, false)
	if err != nil {
		return nil
	}
	// If this process should be able to write the file, other writers may fail too.
	return &signals{file: file, reliable: readOnly && !f.mount.Overlay && !f.mount.Indirect}
}

// changed reports whether a load is due. The caller catches faults.
func (s *signals) changed() bool { return word.At(s.file.data, 0).Load() != s.seen.Load() }

func (s *signals) load(offset int) (n uint64) {
	_ = s.file.guard(func() error {
		n = word.At(s.file.data, offset).Load()
		return nil
	})
	return n
}

// update replaces a word by what change makes of it, and returns the word as it was.
func (s *signals) update(offset int, change func(uint64) uint64) (old uint64, ok bool) {
	if s == nil || !s.writable {
		return 0, false
	}
	err := s.file.guard(func() error {
		for w := word.At(s.file.data, offset); ; {
			old = w.Load()
			if w.CompareAndSwap(old, change(old)) {
				return nil
			}
		}
	})
	return old, err == nil
}

// announceChange makes other processes load again.
func (s *signals) announceChange() {
	old, ok := s.update(0, func(n uint64) uint64 { return n + 1 })
	if ok {
		s.seen.CompareAndSwap(old, old+1)
	}
}

func deletionsOf(hash uint64) (offset int) {
	return deletionsOffset + int(hash%deletionWords)*word.Size
}

func (s *signals) announceDeletion(hash uint64) {
	s.update(deletionsOf(hash), func(t uint64) uint64 { return uint64(Ticket(t).afterDeletion(hash)) })
}

func (s *signals) announceClear() {
	for offset := deletionsOffset; offset < signalsSize; offset += word.Size {
		s.update(offset, func(t uint64) uint64 { return uint64(Ticket(t).afterClear()) })
	}
}

// ticket returns the present ticket of a key.
func (s *signals) ticket(hash uint64) Ticket {
	if s == nil {
		return 0
	}
	return Ticket(s.load(deletionsOf(hash)))
}
