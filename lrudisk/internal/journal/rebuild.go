package journal

import (
	"errors"
	"iter"
	"sync"
	"time"

	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/lrudisk/internal/index"
)

const (
	minRedundant = 2000 // records; Java's threshold
	walkBatch    = 256  // entries copied under one hold of the lock on the index

	// A small, busy cache falls due hundreds of times a second, and a rebuild
	// syncs the disk. So after two in quick succession the background waits
	// for a few megabytes of records. Flush and Close do not.
	quickSuccession = time.Second
	busyRedundant   = 1 << 16
)

// A schedule spaces out the rebuilds that run in the background.
type schedule struct {
	notBefore int       // none starts with fewer records
	last      time.Time // when the last one that was due ended
}

// A Source is the cache as a rebuild copies it.
type Source struct {
	// Lock guards Index and Edits. Every record is queued under it.
	Lock  sync.Locker
	Index *index.Index
	// Edits yields the keys of the open edits, each with the values that it is
	// committing, or with nil if it has not got that far.
	Edits iter.Seq2[string, []index.Value]
}

// RebuildDue reports whether most of the journal is redundant, given the index
// that it describes. If so, now says whether the background should start on it.
func (w *Writer) RebuildDue(x *index.Index) (due, now bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.dueLocked(x), w.dueLocked(x) && w.records >= w.schedule.notBefore
}

func (w *Writer) dueLocked(x *index.Index) bool {
	return w.records-x.Len() >= max(minRedundant, x.Len())
}

// Rebuild replaces the journal with one that states each entry once. Only one
// may run at a time. If it fails, the old journal goes on.
//
// It walks the index from the oldest entry on, in batches. Whatever is used or
// changed meanwhile becomes the newest entry, so the walk meets it again, and
// when the walk has caught up the new journal says all that the old one does.
// Writers wait only for the last batch and the rename; readers never do.
func (w *Writer) Rebuild(src Source) error {
	src.Lock.Lock()
	src.Index.Rewind()
	w.mu.Lock()
	w.copying = true
	wasDue := w.dueLocked(src.Index)
	w.mu.Unlock()
	src.Lock.Unlock()

	err := w.replace(src)

	src.Lock.Lock()
	defer src.Lock.Unlock()
	w.mu.Lock()
	defer w.mu.Unlock()
	w.copying, w.carried, w.schedule.notBefore = false, nextRecords{}, 0
	if err != nil {
		w.schedule.notBefore = w.records + max(minRedundant, src.Index.Len())
		return err
	}
	if time.Since(w.schedule.last) < quickSuccession {
		w.schedule.notBefore = w.records + busyRedundant
	}
	if wasDue {
		w.schedule.last = time.Now()
	}
	return nil
}

// nextRecords are records for the next journal.
type nextRecords struct {
	data  []byte // not yet written
	count int    // CLEAN and REMOVE lines, written or not
}

// A nextJournal is the file that a rebuild is writing.
type nextJournal struct {
	nextRecords
	src  Source
	file vfs.File

	// How far the queue had got when the copy was complete. The copy makes those
	// records redundant.
	coveredBytes, coveredRecords int
}

func (w *Writer) replace(src Source) error {
	if err := w.dir.CheckOwned(); err != nil {
		return err
	}
	path := w.dir.File(rebuildName)
	f, err := w.dir.Create(path)
	if err != nil {
		return err
	}
	next := &nextJournal{src: src, file: f}
	next.data = appendHeader(nil, w.config)
	err = w.catchUp(next, false)
	if err == nil && next.count > 0 {
		err = f.Sync() // or a power loss could cost every entry
	}
	if err != nil {
		return errors.Join(err, f.Close(), w.dir.Remove(path))
	}
	if err := w.switchTo(next); err != nil {
		return errors.Join(err, w.dir.Remove(path))
	}
	return nil
}

// switchTo completes and closes next, and makes it the journal.
func (w *Writer) switchTo(next *nextJournal) error {
	w.fileMu.Lock()
	defer w.unlockFile()
	err := w.catchUp(next, true)
	w.mu.Lock()
	mustSync := w.config.Sync || w.unsummed.used // it replaces records that had to be synced
	w.mu.Unlock()
	if err == nil && mustSync {
		err = next.file.Sync()
	}
	err = errors.Join(err, next.file.Close(), w.dir.CheckOwned())
	if err == nil {
		err = w.dir.FS.Rename(w.dir.File(rebuildName), w.dir.File(fileName))
	}
	if err != nil {
		return err
	}
	w.mu.Lock()
	w.data, w.failing = w.data[next.coveredBytes:], false
	w.records += next.count - next.coveredRecords
	w.mu.Unlock()
	_ = w.Close() // nothing in it matters any more
	return w.Open()
}

// catchUp copies the index until the walk reaches the newest entry. The last
// call needs fileMu, which keeps the queue from being written meanwhile.
func (w *Writer) catchUp(next *nextJournal, last bool) error {
	// Batches grow slowly, so that the walk outruns any number of readers.
	for round, done := 0, false; !done; round++ {
		done = w.copyBatch(next, walkBatch+round/16, last)
		if len(next.data) == 0 {
			continue
		}
		if _, err := next.file.Write(next.data); err != nil {
			return err
		}
		next.data = next.data[:0]
	}
	return nil
}

func (w *Writer) copyBatch(next *nextJournal, limit int, last bool) (caughtUp bool) {
	next.src.Lock.Lock()
	defer next.src.Lock.Unlock()
	w.mu.Lock()
	next.data = append(next.data, w.carried.data...)
	next.count += w.carried.count
	w.carried = nextRecords{data: w.carried.data[:0]}
	next.coveredBytes, next.coveredRecords = len(w.data), w.records
	w.mu.Unlock()

	x := next.src.Index
	for range limit {
		id := x.Advance()
		if id == 0 {
			if last {
				next.copyEdits()
			}
			return true
		}
		next.data = appendEntry(next.data, x.Key(id), x.Values(id))
		next.count++
	}
	return false
}

func (next *nextJournal) copyEdits() {
	for key, committing := range next.src.Edits {
		next.data = appendEdit(next.data, key)
		if committing != nil {
			next.data = appendSum(next.data, key, committing)
		}
	}
}
