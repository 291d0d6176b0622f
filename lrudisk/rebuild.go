package lrudisk

import (
	"errors"
	"sync/atomic"

	"github.com/larder/larder/lrudisk/internal/cachedir"
)

// A rebuilder writes the journal afresh, when it has grown long or been lost.
type rebuilder struct {
	task
	store *store
	count atomic.Int64 // of the rebuilds since Open
}

func newRebuilder(g *gate, s *store) *rebuilder {
	r := &rebuilder{store: s}
	r.task = task{gate: g, due: s.table.rebuildDue, run: r.rebuild, warn: func(err error) {
		s.dir.Warn("cannot rebuild the journal", err)
	}}
	return r
}

// rebuild needs r.mu, unless the cache is still being opened.
func (r *rebuilder) rebuild() error {
	s := r.store
	if err := s.journal.Rebuild(s.table.source()); err != nil {
		return err
	}
	r.count.Add(1)
	s.sweeper.wakeIfDue() // a regular occasion to retry failed deletions
	s.sweeper.deleteLate()
	return nil
}

// ensureJournal makes sure that the journal being appended to is the one that
// the next Open will read. If it or the whole directory has been deleted, as
// systems do to caches, it starts again with the entries that still have files.
func (r *rebuilder) ensureJournal() error {
	s := r.store
	if current, err := s.journal.IsCurrent(); current || err != nil {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if current, err := s.journal.IsCurrent(); current || err != nil {
		return err
	}
	deleted := s.journal.IsOpen() // rather than closed after a fault
	err := s.dir.CheckOwned()
	if errors.Is(err, cachedir.ErrGone) {
		s.dir.Warn("the directory was deleted while the cache was open", err)
		deleted, err = true, s.dir.Acquire()
	}
	if err != nil {
		return err
	}
	if deleted {
		s.segments.SealIfDeleted()
		for _, key := range s.table.keys(true) {
			s.dropIfMissing(key)
		}
		s.sweeper.suspect(0)
	}
	return r.rebuild()
}
