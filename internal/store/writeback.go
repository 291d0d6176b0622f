package store

import (
	"sync"
	"time"
)

// A writeback pushes appends through an indirect mount. Until then they are only in
// this machine's copy of the file, and would be lost to whoever takes the folder over
// in another way. It is safe for concurrent use.
//
// Each append is synced before it returns, until that has taken a tenth of the last
// second. The appends of a busier writer are synced together, a little later.
type writeback struct {
	folder *folder

	mu    sync.Mutex
	next  time.Time   // no sync begins before this
	path  string      // of the journal that was last appended to
	timer *time.Timer // nil unless a sync is waiting
}

func (w *writeback) appended(path string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.path = path
	if w.timer != nil {
		return
	}
	if wait := time.Until(w.next); wait > 0 {
		w.timer = time.AfterFunc(wait, w.finish)
	} else {
		w.sync()
	}
}

// finish does at once a sync that is waiting.
func (w *writeback) finish() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.timer != nil {
		w.timer.Stop()
		w.timer = nil
		w.sync()
	}
}

// sync needs mu held.
func (w *writeback) sync() {
	const share, credit = 10, time.Second
	began := time.Now()
	_ = w.folder.syncFile(w.path) // the system writes the pages back by itself in the end
	if earliest := began.Add(-credit); w.next.Before(earliest) {
		w.next = earliest
	}
	w.next = w.next.Add(share * time.Since(began))
}
