package lrudisk

import "github.com/larder/larder/lrudisk/internal/index"

// overshootDivisor sets how far the cache may run over a limit, as a fraction of
// it, before writers must help the background.
const overshootDivisor = 16

// A slack is how much garbage a packed cache tolerates. More means less copying.
type slack struct{ journal, segments int64 }

// slackLocked shares out what is left of twice MaxBytes after the values, the
// journal, its copy during a rebuild, and the overshoot of everything. A cache that
// is far from full gets as much as if it were half full. Where keys are so large a
// part that nothing is left, the minimums keep the copying in bounds.
func (t *table) slackLocked() slack {
	if !t.opts.Pack {
		return slack{}
	}
	size, live := t.index.Size(), t.journal.LiveSize(t.index)
	room := 2*min(t.maxBytes, 2*size) - size - 2*live - size/4
	floor := min(max(t.maxBytes/16, 16<<10), 4<<20)
	forJournal := min(max(room/2, live/2), 2*live)
	return slack{journal: max(forJournal, floor), segments: max((room-forJournal)*7/8, size/5, floor)}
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

	s := t.slackLocked()
	if _, now := t.journal.RebuildDue(x, s.journal); now {
		t.wake.rebuilder()
		if t.opts.Pack {
			_, behind.rebuild = t.journal.RebuildDue(x, s.journal+s.journal/4)
		}
	}
	if t.opts.Pack && (t.segments.HasDead() || t.segments.Garbage() > s.segments) {
		t.wake.compactor()
		behind.compact = t.segments.Garbage() > s.segments+s.segments/8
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
	due, _ := t.journal.RebuildDue(t.index, t.slackLocked().journal)
	return due
}

func (t *table) segmentSlack() int64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.slackLocked().segments
}

// scanBatch is how many entries a scan visits under one hold of table.mu.
const scanBatch = 2048

// scan returns what pick gives for those entries that it picks. It calls pick, under
// t.mu, for every entry that is there throughout.
func scan[T any](t *table, pick func(index.ID) (T, bool)) (all []T) {
	batch := make([]T, 0, 64) // so that all grows outside the lock
	for from, more := index.ID(0), true; more; from += scanBatch {
		t.mu.Lock()
		for id := range t.index.Range(from, from+scanBatch) {
			if item, ok := pick(id); ok {
				batch = append(batch, item)
			}
		}
		more = from+scanBatch < t.index.End()
		t.mu.Unlock()
		all, batch = append(all, batch...), batch[:0]
	}
	return all
}

// A move is an entry's extent that a compaction copies.
type move struct {
	id       index.ID
	size     int32
	from, to index.Extent // to is zero if from could not be read
}

// survivors returns a move for each entry that is in one of the victims.
func (t *table) survivors(victims map[uint32]bool) []move {
	return scan(t, func(id index.ID) (move, bool) {
		c := t.index.Contents(id)
		if !victims[c.Extent.Segment] {
			return move{}, false
		}
		return move{id: id, size: int32(c.PackedSize()), from: c.Extent}, true
	})
}

// applyMoves points the entries at their copies, and frees the copies of those
// that have changed meanwhile. It returns the entries that could not be read.
func (t *table) applyMoves(moves []move) (unreadable []entryRef) {
	t.mu.Lock()
	defer t.mu.Unlock()
	x := t.index
	for _, m := range moves {
		unused := m.to
		switch {
		case !x.Has(m.id) || x.Extent(m.id) != m.from:
		case m.to.Segment == 0:
			unreadable = append(unreadable, entryRef{x.Key(m.id), x.Version(m.id)})
		case t.pending[x.Key(m.id)] != nil: // the record of its commit names the old extent
		default:
			x.SetExtent(m.id, m.to)
			t.journal.Move(m.id, m.from, m.to)
			unused = m.from
		}
		t.segments.Free(unused, int64(m.size))
	}
	return unreadable
}

// An entryRef names one commit of a key.
type entryRef struct {
	key     string
	version uint64
}
