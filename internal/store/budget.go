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
// merged into a bottom of three quarters of it, which holds the entries that were
// used last. While both exist, with an eighth for the access log, the files take
// less than twice the limit.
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
	b.stack.client.layersChangedLocked()
	if old != nil {
		old.file.release()
	}
}

func (b *budget) recordWriteLocked(runHash uint64, size int) {
	if b.log != nil {
		_ = b.log.file.guard(func() error {
			b.log.recordWrite(runHash, size)
			return nil
		})
	}
}

// exceeded reports whether layers, their parity and the signals outgrow the limit.
func (b *budget) exceeded(layers []*layer) bool {
	total := sizeOf(layers) + signalsSize
	for _, l := range layers[countJournals(layers):] {
		total += min(l.Size, manifest.PageSize)
	}
	return total > b.limit
}

// allowance returns how many bytes of entries a merge of all candidates must come
// down to, or 0 if there is no need to evict. A merge that takes them all anyway
// evicts early, because its inputs and its output must fit side by side.
func (b *budget) allowance(layers, candidates []*layer, mergingAll bool) uint64 {
	head := sizeOf(layers) - sizeOf(candidates)
	keep := b.limit/4*3 - min(head+signalsSize, b.limit/2)
	if b.exceeded(layers) || mergingAll && sizeOf(candidates) > keep {
		return keep
	}
	return 0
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

// rank also returns the age of the entry's last read if that protects it, or
// else -1.
func (r *ranking) rank(m *merger) (rank, recentRead int) {
	rank, recentRead = unused, -1
	if r.log != nil {
		last, _ := r.log.find(table.Hash(m.Key))
		rank = last.age(r.now)
		if last&readFlag != 0 && rank <= r.recent {
			recentRead = rank
		}
	}
	if rank == unused {
		rank = min(unused+m.age, ranks-1)
	}
	return rank, recentRead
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
// used entries among those that next keeps, up to keep bytes.
//
// What this process or the one before it has read comes first, so that a program
// which writes more than the limit does not evict what it needs each time it runs.
// The other entries get at least a sixteenth of the limit.
func (b *budget) selector(inputs []*layer, keep uint64, next selector) (selector, error) {
	const overhead = 6 // about what a table adds to an entry
	size := func(m *merger) uint64 { return uint64(len(m.Key)+len(m.Value)) + overhead }
	r := b.ranking()
	var protected, others quota
	err := forEach(inputs, next, func(m *merger) {
		rank, recentRead := r.rank(m)
		others[rank] += size(m)
		if recentRead >= 0 {
			protected[recentRead] += size(m)
		}
	})
	if err != nil {
		return nil, err
	}
	reserved := protected.trim(max(keep, b.limit/8*5)) // even under a large head
	if reserved > 0 {
		others = quota{}
		left := protected
		err = forEach(inputs, next, func(m *merger) {
			rank, recentRead := r.rank(m)
			if !left.take(recentRead, size(m)) {
				others[rank] += size(m)
			}
		})
	}
	others.trim(max(keep-min(reserved, keep), b.limit/16))
	return func(m *merger) (bool, error) {
		ok, err := next(m)
		if !ok || m.Tombstone {
			return false, err
		}
		rank, recentRead := r.rank(m)
		return protected.take(recentRead, size(m)) || others.take(rank, size(m)), nil
	}, err
}
