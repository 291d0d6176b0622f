package store

import "errors"

// maxBacklog is how many journals may pile up before writers wait for whoever
// is folding.
const maxBacklog = 6

func (c *core) bulkLoadingLocked() bool { return c.bulkLoads && c.written == c.maxJournal }

func (c *core) scheduleLocked(kind foldKind) {
	c.chore = max(c.chore, kind)
	c.pending.Store(true)
}

// settle does what was put off until no lock is held, and reports whether that
// included a fold.
//
// A fold runs on the caller's goroutine, so that a brief process finishes what
// it begins. Only one that has written a largest journal's worth, and has thus
// done whatever folding was overdue, goes on writing while it folds.
func (c *core) settle() (folded bool) {
	if !c.pending.Load() {
		return false
	}
	c.mu.Lock()
	kind := c.chore
	c.chore = foldNothing
	backlog := len(c.disk) > maxBacklog && c.disk[maxBacklog].journal != nil
	background := kind == foldAsDue && c.bulkLoadingLocked() && !backlog
	if background && c.folding == nil && !c.closed() {
		c.folding = make(chan struct{})
		go c.foldInBackground()
	}
	c.mu.Unlock()
	if kind != foldNothing && !background {
		c.foldOrReport(kind, kind == foldAsDue && backlog)
	}
	c.report()
	return kind != foldNothing
}

func (c *core) foldOrReport(kind foldKind, wait bool) (ok bool) {
	err := c.fold(kind, wait)
	if err != nil && !errors.Is(err, errBusy) && !errors.Is(err, ErrClosed) {
		c.fault(err)
	}
	return err == nil
}

func (c *core) foldInBackground() {
	for more := true; more; {
		ok := c.foldOrReport(foldAsDue, false)
		c.mu.Lock()
		if more = ok && len(c.disk) > 1 && c.disk[1].journal != nil; !more {
			close(c.folding)
			c.folding = nil
		}
		c.mu.Unlock()
	}
	c.report()
}
