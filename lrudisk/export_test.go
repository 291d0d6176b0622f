package lrudisk

import "errors"

// What the tests need beyond the public API: a file system that fails, and a way
// to bring about what the background does at moments of its own choosing.

var (
	OpenFS      = open
	ErrNotAFile = errNotAFile
)

// ForceRebuild rebuilds the journal, whether or not that is due.
func (c *Cache) ForceRebuild() error {
	return c.gate.do(func() error {
		c.rebuilder.mu.Lock()
		defer c.rebuilder.mu.Unlock()
		return c.rebuilder.rebuild()
	})
}

// ForceCompaction compacts every segment that has garbage.
func (c *Cache) ForceCompaction() error {
	return c.gate.do(func() error {
		k := c.compactor
		k.mu.Lock()
		defer k.mu.Unlock()
		return k.reclaim(0)
	})
}

// SuspectOrphans makes the next Flush sweep the directory.
func (c *Cache) SuspectOrphans() { c.sweeper.suspect(0) }

// FinishSweep waits for the sweep that Open starts.
func (c *Cache) FinishSweep() error { return c.sweeper.finish() }

// Settle lets no compaction or rebuild be under way, so that no file vanishes.
func (c *Cache) Settle() {
	_ = c.gate.do(func() error { return errors.Join(c.compactor.finish(), c.rebuilder.finish()) })
}

// WaitIdle waits for the background. No call or edit may be under way.
func (c *Cache) WaitIdle() {
	c.gate.close()
	c.gate.wait()
	c.gate.open()
}

// PauseEviction keeps the background from evicting.
func (c *Cache) PauseEviction() (resume func()) {
	c.evictor.mu.Lock()
	return c.evictor.mu.Unlock
}

// Abandon closes the cache's files and does nothing else.
func (c *Cache) Abandon() error { return c.releaseFiles() }

// PretendWritten spares a test from writing n bytes of value i.
func (e *Editor) PretendWritten(i int, n int64) {
	switch target := e.target.(type) {
	case *edit:
		target.drafts[i].digest.Size = n
	case *spoolSet:
		target.spools[i].digest.Size = n
	}
}

// Fault returns the failure that the editor's writers have kept quiet.
func (e *Editor) Fault() error { return e.target.(*edit).fault }

// EntryKey returns the cache's key for key.
func (t *Typed[K, V]) EntryKey(key K) (string, error) { return t.entry(key) }
