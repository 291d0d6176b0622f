package store

import (
	"errors"
	"io/fs"

	"github.com/larder/larder/internal/store/manifest"
	"github.com/larder/larder/internal/table"
	"github.com/larder/larder/internal/vfs"
)

// minLimit is the least limit that the files of a Cache can be held to.
const minLimit = 32 << 10

// A budget bounds the size of a Cache. When the layers outgrow the limit, all are
// merged into a bottom of three quarters of it, and no journal is begun until that is
// done. While both exist, with an eighth for the access log, the files take less than
// twice the limit.
//
// The bottom keeps, in this order and the latest first:
//
//  1. Entries that this process or the one before it has read.
//  2. Entries that they sought in vain and then wrote, as a program's first run does.
//  3. All others.
//
// The first two kinds are called protected.
type budget struct {
	stack *stack
	limit uint64

	log *accessLog // nil if it cannot be mapped; guarded by stack.mu
}

// maxJournal keeps the head a small part of the limit.
func (b *budget) maxJournal() int { return int(min(b.limit/16, maxCacheJournal)) }

// admits reports whether an entry is small enough to be kept.
func (b *budget) admits(size int) bool { return uint64(size) <= b.limit/2 }

// attachLocked maps the access log, unless the file that is mapped is still the
// one that others use.
func (b *budget) attachLocked() {
	f := b.stack.folder
	if b.stack.closed.Load() {
		return
	}
	if b.log == nil || errors.Is(vfs.StillAt(f.fs, b.log.file.path, b.log.file.file), fs.ErrNotExist) {
		b.replaceLocked(openAccessLog(f, b.limit))
	}
}

// replaceLocked switches to another access log, or to none.
func (b *budget) replaceLocked(next *accessLog) {
	old := b.log
	b.log = next
	b.stack.observer.layersChangedLocked()
	if old != nil {
		old.file.release()
	}
}

func (b *budget) recordWriteLocked(hash uint64, size int, loaded bool) {
	if b.log != nil {
		_ = b.log.file.guard(func() error {
			b.log.recordWrite(hash, size, loaded)
			return nil
		})
	}
}

// footprint returns the size of layers, their parity and the signals.
func footprint(layers []*layer) uint64 {
	total := sizeOf(layers) + signalsSize
	for _, l := range layers[countJournals(layers):] {
		total += min(l.Size, manifest.PageSize)
	}
	return total
}

// crowded reports whether an eviction would shrink layers by much.
func (b *budget) crowded(layers []*layer) bool { return sizeOf(layers) > b.limit/16*13 }

// mustEvictBefore reports whether a new journal for an entry of that size would leave
// too little room for the eviction after it. That is so for an entry that gets a journal to
// itself, and when other processes are writing faster than one can evict.
func (b *budget) mustEvictBefore(size int, layers []*layer) bool {
	total := sizeOf(layers)
	return total > b.limit || size > b.maxJournal() && total+uint64(size) > b.limit && b.crowded(layers)
}

// An allowance is how many bytes of entries an eviction keeps.
type allowance struct {
	usual uint64
	most  uint64 // which entries that are being read may raise that to
}

// allowance returns what a merge of all candidates must come down to, or zero if there
// is no need to evict. A merge that takes them all anyway may evict early, because its
// inputs and its output must fit side by side.
func (b *budget) allowance(layers, candidates []*layer, s scope, mergingAll bool) allowance {
	head := sizeOf(layers) - sizeOf(candidates)
	usual := b.limit/4*3 - min(head+signalsSize, b.limit/2)
	// Beside the layers there are the access log, and the output's parity.
	taken := footprint(layers) + b.limit/8 + 2*manifest.PageSize
	room := 2*b.limit - min(taken, b.limit/8*13)
	enough := room
	if s < compactAll {
		enough = min(usual, room)
	}
	if s != compactEvict && footprint(layers) <= b.limit && (!mergingAll || sizeOf(candidates) <= enough) {
		return allowance{}
	}
	return allowance{usual: min(usual, room), most: min(max(usual, b.limit/8*5)+b.limit/16, room)}
}

// The ranks by which entries are kept, the lowest first: the age of the last use,
// and then, for entries whose use is not on record, the age of their layer.
const ranks = unused + 16

// A ranking sorts entries by their last use.
type ranking struct {
	log    *accessLog // a snapshot, or nil
	now    byte
	recent int // the age up to which a read protects an entry
}

// rank also returns the entry's rank among the protected ones, or -1.
func (r *ranking) rank(m *merger) (rank, protectedRank int) {
	rank, protectedRank = unused, -1
	if r.log != nil {
		last, _ := r.log.find(table.Hash(m.Key))
		rank = last.age(r.now)
		switch {
		case rank > r.recent:
		case last.kind() == useRead:
			protectedRank = rank
		case last.kind() == useSought:
			protectedRank = maxProtected + 1 + rank
		}
	}
	if rank == unused {
		rank = min(unused+m.age, ranks-1)
	}
	return rank, protectedRank
}

func (b *budget) ranking() *ranking {
	b.stack.mu.Lock()
	defer b.stack.mu.Unlock()
	if b.log == nil {
		return new(ranking)
	}
	log, clock, _ := b.log.snapshot() // on a full disk it merely forgets nothing
	if log == nil {
		return new(ranking)
	}
	return &ranking{log, log.tickAt(clock), log.protectedAge(clock)}
}

// A quota is how many bytes of entries may still be kept at each rank.
type quota [ranks]uint64

// trim cuts the bytes that each rank asks for down to total, the last ranks
// first, and returns how many that leaves in all.
func (q *quota) trim(total uint64) (granted uint64) {
	for rank, wanted := range q {
		q[rank] = min(wanted, total-granted)
		granted += q[rank]
	}
	return granted
}

func (q *quota) take(rank int, size uint64) bool {
	if rank < 0 || size > q[rank] {
		return false
	}
	q[rank] -= size
	return true
}

// selector reads inputs once, and returns a selector that keeps the most recently
// used entries among those that next keeps, as far as they are allowed.
//
// Protected entries come first, so that a program which writes more than the limit
// does not evict what it needs each time it runs. The others get a sixteenth of the limit, if there is room.
func (b *budget) selector(inputs []*layer, keep allowance, next selector) (selector, error) {
	const overhead = 6 // about what a table adds to an entry
	size := func(m *merger) uint64 { return uint64(len(m.Key)+len(m.Value)) + overhead }
	r := b.ranking()
	var protected, others quota
	err := forEach(inputs, next, func(m *merger) {
		rank, protectedRank := r.rank(m)
		others[rank] += size(m)
		if protectedRank >= 0 {
			protected[protectedRank] += size(m)
		}
	})
	if err != nil {
		return nil, err
	}
	reserved := protected.trim(min(max(keep.usual, b.limit/8*5), keep.most)) // even under a large head
	if reserved > 0 {
		others = quota{}
		left := protected
		err = forEach(inputs, next, func(m *merger) {
			rank, protectedRank := r.rank(m)
			if !left.take(protectedRank, size(m)) {
				others[rank] += size(m)
			}
		})
	}
	others.trim(min(max(keep.usual-min(reserved, keep.usual), b.limit/16), keep.most-reserved))
	return func(m *merger) (bool, error) {
		ok, err := next(m)
		if !ok || m.Tombstone {
			return false, err
		}
		rank, protectedRank := r.rank(m)
		return protected.take(protectedRank, size(m)) || others.take(rank, size(m)), nil
	}, err
}
