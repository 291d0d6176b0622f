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
// Deleting a key adds 1 to the counter that its hash picks, even if the key is
// absent and nothing is appended. That tells a load that its result is outdated.
const (
	signalsSize      = 4 << 10
	deletionsOffset  = 64
	deletionCounters = (signalsSize - deletionsOffset) / word.Size
)

// A signals is a process's mapping of the counters. All but changed needs
// stack.mu held. A fault makes an update do nothing, since the counters cannot
// be written on a full disk.
type signals struct {
	file     *layer
	writable bool
	seen     atomic.Uint64 // the value of changes that the view is up to date with

	// reliable is set if every writer's updates show in this mapping.
	reliable bool
	// ownDeletions is this process's share of each counter.
	ownDeletions [deletionCounters]uint32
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

func (s *signals) increment(offset int) (n uint64, ok bool) {
	if s == nil || !s.writable {
		return 0, false
	}
	err := s.file.guard(func() error {
		n = word.At(s.file.data, offset).Add(1)
		return nil
	})
	return n, err == nil
}

// announceChange makes other processes load again.
func (s *signals) announceChange() {
	n, ok := s.increment(0)
	if ok {
		s.seen.CompareAndSwap(n-1, n)
	}
}

func deletionCounter(runHash uint64) int { return int(runHash % deletionCounters) }

func (s *signals) announceDeletion(counter int) {
	_, ok := s.increment(deletionsOffset + counter*word.Size)
	if ok {
		s.ownDeletions[counter]++
	}
}

// deletions returns the counter of a key. The caller catches faults, and needs no lock.
func (s *signals) deletions(runHash uint64) uint64 {
	if s == nil {
		return 0
	}
	return word.At(s.file.data, deletionsOffset+deletionCounter(runHash)*word.Size).Load()
}

// loadDeletions is deletions for a caller that catches no faults.
func (s *signals) loadDeletions(runHash uint64) uint64 {
	if s == nil {
		return 0
	}
	return s.load(deletionsOffset + deletionCounter(runHash)*word.Size)
}

// othersDeletions returns other processes' share of a key's counter.
func (s *signals) othersDeletions(runHash uint64) uint32 {
	if s == nil {
		return 0
	}
	return uint32(s.loadDeletions(runHash)) - s.ownDeletions[deletionCounter(runHash)]
}
