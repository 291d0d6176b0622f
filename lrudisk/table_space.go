package lrudisk

import (
	"github.com/larder/larder/lrudisk/internal/journal"
	"github.com/larder/larder/lrudisk/internal/segment"
)

// overshootDivisor sets how far the cache may run over a limit, as a fraction of
// it, before writers must help the background.
const overshootDivisor = 16

// minSlack keeps a tiny cache from compacting or rebuilding at every change.
const minSlack = 16 << 10

// A budget shares out the disk space of a packed cache. What the live commits leave of it
// is slack for garbage, and more slack means less copying. Where keys are so large a part
// that little is left, minimums keep the copying in bounds, and the cache takes more.
type budget struct {
	segment.Space
	total        int64 // twice MaxBytes, or less for a cache that is far from full
	journalSlack int64 // the redundant bytes at which the journal is rebuilt
	segmentSlack int64 // the garbage at which segments are compacted
}

func (t *table) budgetLocked() budget {
	if !t.opts.Pack {
		return budget{}
	}
	b := budget{Space: t.segments.Space(), total: 2 * min(t.maxBytes, max(2*t.index.Size(), 4<<20))}
	// The margin is for what writers add before they must wait.
	room := b.total - b.total/40 - t.index.FileSpace()
	size, rebuilt := t.journal.Size(), journal.RebuiltSize(t.index.Len())
	b.journalSlack = max(min((room-b.Live-2*rebuilt)/8, max(3*rebuilt, 4<<20)), rebuilt/2, minSlack)

	// As a rebuild comes near, compaction makes room for its second journal.
	nearness := min(max(2*float64(size-rebuilt)/float64(b.journalSlack)-1, 0), 1)
	room -= size + int64(nearness*float64(rebuilt)) + b.Disk - b.Garbage
	room -= max(room-b.Live/4, 0) / 6 // where there is plenty, a wider margin costs little copying
	b.segmentSlack = max(min(room, max(b.Live, b.total/8)), b.Live/8, minSlack)
	return b
}

// A backlog says which work has got so far behind that a writer must help.
type backlog struct {
	evict, compact, rebuild bool
	// wasteful is set if files take several times MaxBytes, which is no work but
	// worth a warning.
	wasteful bool
}

// wakeLocked follows a change that may have made work for the background.
func (t *table) wakeLocked() (behind backlog) {
	x, maxEntries := t.index, t.opts.MaxEntries
	if t.victimLocked() != 0 {
		t.wake.evictor()
	}
	behind.evict = x.Size()-t.maxBytes > t.maxBytes/overshootDivisor ||
		maxEntries > 0 && x.Len()-maxEntries > maxEntries/overshootDivisor
	behind.wasteful = !t.opts.Pack && x.FileSpace()/3 > max(t.maxBytes, x.Size(), 64<<10)

	b := t.budgetLocked()
	if _, now := t.journal.RebuildDue(x, b.journalSlack); now {
		t.wake.rebuilder()
		if t.opts.Pack {
			_, behind.rebuild = t.journal.RebuildDue(x, b.journalSlack+b.total/512)
		}
	}
	if b.Dead > 0 || b.Garbage > b.segmentSlack {
		t.wake.compactor()
		behind.compact = b.Garbage > b.segmentSlack+b.total/256
	}
	return behind
}

func (t *table) wakeAll() backlog {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.wakeLocked()
}

func (t *table) rebuildDue() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	due, _ := t.journal.RebuildDue(t.index, t.budgetLocked().journalSlack)
	return due
}

func (t *table) segmentSlack() (space segment.Space, slack int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	b := t.budgetLocked()
	return b.Space, b.segmentSlack
}

// fileSpace estimates the disk space that the values' own files take.
func (t *table) fileSpace() int64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.index.FileSpace()
}
