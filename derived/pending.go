package derived

import (
	"sync"

	"github.com/larder/larder/derived/internal/catalog"
)

// maxPending bounds the accesses that wait to be recorded. Later ones are only counted.
const maxPending = 1 << 16

// pending is what a Cache has yet to write to the catalog: the remote's counts, and whatever
// happened while the catalog could not be written. The next commit takes it along.
type pending struct {
	remote func() catalog.Stats // returns all that the remote has counted since Open

	// carrying is held while a transaction has counts that it has not settled, so that Stats sees
	// them once. A transaction only tries it, since Stats takes it before the index's own mutex.
	carrying sync.Mutex

	mu       sync.Mutex
	counts   catalog.Stats // added to remote's, these are the counts that wait
	uses     []catalog.ID  // in their order
	releases []catalog.ID
	damaged  map[damagedFile]bool // objects with these files are to be dropped
	paused   bool                 // the last commit failed, so the next is not burdened
}

// A damagedFile is a file as the catalog knew it when it proved wrong. Healing changes the stamp.
type damagedFile struct {
	file  catalog.File
	stamp uint64
}

// A batch is the part of pending that one transaction carries.
type batch struct {
	locked         bool // it holds pending.carrying
	counts         catalog.Stats
	uses, releases []catalog.ID
}

func (p *pending) count(more catalog.Stats) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.counts.Add(more)
}

func (p *pending) addUse(id catalog.ID) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.uses) < maxPending {
		p.uses = append(p.uses, id)
	}
}

func (p *pending) addRelease(id catalog.ID) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.releases = append(p.releases, id)
}

func (p *pending) addDamage(b catalog.Blob) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.damaged == nil {
		p.damaged = make(map[damagedFile]bool)
	}
	p.damaged[damagedFile{b.File, b.Stamp}] = true
}

func (p *pending) isDamaged(b catalog.Blob) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.damaged[damagedFile{b.File, b.Stamp}]
}

func (p *pending) hasUses() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.uses) > 0
}

// hasWork reports whether any uses or releases wait.
func (p *pending) hasWork() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.uses) > 0 || len(p.releases) > 0
}

// isEmpty reports whether nothing waits, not even counts.
func (p *pending) isEmpty() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.uses) == 0 && len(p.releases) == 0 && p.countsLocked() == catalog.Stats{}
}

// resume lets the next transaction carry a batch, even though the last one failed.
func (p *pending) resume() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.paused = false
}

func (p *pending) countsLocked() catalog.Stats {
	counts := p.remote()
	counts.Add(p.counts)
	return counts
}

// write puts a batch into tx, and describes it in b. It may be called again with the same b.
// It reports whether the batch has all the uses that wait.
func (p *pending) write(tx *catalog.Tx, b *batch) (complete bool) {
	p.mu.Lock()
	if !p.paused {
		b.uses = p.uses[:min(len(p.uses), catalog.TrimBatch)]
		b.releases = p.releases[:min(len(p.releases), catalog.TrimBatch)]
	}
	if counts := p.countsLocked(); counts != (catalog.Stats{}) && (b.locked || p.carrying.TryLock()) {
		b.locked, b.counts = true, counts
	}
	complete = len(b.uses) == len(p.uses)
	p.mu.Unlock()

	tx.Count(b.counts)
	for _, id := range b.uses {
		tx.RecordUse(id)
	}
	for _, id := range b.releases {
		tx.Leases.Release(id)
	}
	return complete
}

// settle ends a transaction that may have carried b. With failed, the index could not be written.
func (p *pending) settle(b *batch, committed, failed bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if committed {
		p.counts.Subtract(b.counts)
		p.uses, p.releases = p.uses[len(b.uses):], p.releases[len(b.releases):]
	}
	if committed || failed {
		p.paused = failed
	}
	if b.locked {
		p.carrying.Unlock()
	}
}

// withCounts adds the counts that wait to the statistics that read returns.
func (p *pending) withCounts(read func() catalog.Stats) catalog.Stats {
	p.carrying.Lock()
	defer p.carrying.Unlock()
	stats := read()
	p.mu.Lock()
	defer p.mu.Unlock()
	stats.Add(p.countsLocked())
	return stats
}
