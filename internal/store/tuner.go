package store

import (
	"math/rand/v2"
	"sync/atomic"
)

// A tuner speeds up the reads of a large Cache, in the background, once there have been
// enough of them to pay for the work. It first builds the layers' shortcuts, which takes
// milliseconds and writes nothing. Much later it merges the layers into one. It is safe
// for concurrent use.
type tuner struct {
	engine   *engine
	readOnly bool

	reads atomic.Int64 // since the last work, estimated from a sample
	busy  atomic.Bool
}

// readsBeforeWork returns how many reads of layers pay for the next work on them, or 0
// if there is none to do. It needs stack.mu held.
func (t *tuner) readsBeforeWork(layers []*layer) int64 {
	const (
		fitsInCache = 1 << 20 // bytes
		leastReads  = 2 << 10
		// How many bytes of work a read pays for.
		shortcutBytes, mergeBytes = 1 << 10, 1 << 7
	)
	total := sizeOf(layers)
	if total < fitsInCache {
		return 0
	}
	if lacking := sizeOf(withoutShortcuts(layers)); lacking > 0 {
		return int64(max(lacking/shortcutBytes, leastReads))
	}
	if t.readOnly || total < 4*fitsInCache || sizeOf(layers[:len(layers)-1]) <= fitsInCache/4 {
		return 0
	}
	return int64(total / mergeBytes)
}

// countRead starts the work if that many reads have been made. Only a sample of them
// is counted, so that readers seldom write to shared memory.
func (t *tuner) countRead(enough int64) {
	const sample = 64
	if rand.Uint32()%sample == 0 && t.reads.Add(sample) >= enough && !t.busy.Swap(true) {
		t.engine.tasks.start(t.work)
	}
}

func (t *tuner) work() {
	s := &t.engine.stack
	s.mu.Lock()
	lacking, enough := retain(withoutShortcuts(s.layers)), t.readsBeforeWork(s.layers)
	s.mu.Unlock()
	for _, l := range lacking {
		if !s.closed.Load() {
			l.buildShortcuts()
		}
	}
	release(lacking)
	if len(lacking) == 0 && enough > 0 && t.reads.Load() >= enough {
		_ = t.engine.compactor.compact(compactAll) // nothing depends on it, so only damage is reported
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.observer.layersChangedLocked()
	t.reads.Store(0)
	t.busy.Store(false)
}
