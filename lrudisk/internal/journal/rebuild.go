package journal

import (
	"errors"
	"iter"
	"math"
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
	// Edits yields the keys of the open edits, each with what it is
	// committing, or with nil if it has not got that far.
	Edits iter.Seq2[string, *index.Contents]
}

// RebuildDue reports whether enough of the journal is redundant, given the index
// that it describes. If so, now says whether the background should start on it. A
// packed journal may have slack redundant bytes; a text one follows Java's rule.
func (w *Writer) RebuildDue(x *index.Index, slack int64) (due, now bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.packed {
		due = w.size-w.liveSizeLocked(x) > slack
	} else {
		due = w.records-x.Len() >= max(minRedundant, x.Len())
	}
	return due, due && w.records >= w.schedule.notBefore
}

// LiveSize estimates the length of a packed journal of x that has just been rebuilt.
func (w *Writer) LiveSize(x *index.Index) int64 {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.liveSizeLocked(x)
}

func (w *Writer) liveSizeLocked(x *index.Index) int64 {
	mean := w.puts.total/max(w.puts.count, 1) + 1 // rounded up, or a rebuild could leave another due
	return int64(packedHeaderSize) + mean*int64(x.Len())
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
	w.mu.Unlock()
	wasDue, _ := w.RebuildDue(src.Index, math.MaxInt64) // so a packed journal never waits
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
	coveredBytes int
	covered      counts

	size int64 // of what has been written
	puts mean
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
	if w.packed {
		next.data = packedHeader(w.config)
	} else {
		next.data = appendHeader(nil, w.config)
	}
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
	w.lend(nil)
	err := w.catchUp(next, true)
	w.mu.Lock()
	mustSync := w.config.Sync || w.unsummed.used // it replaces records that had to be synced
	w.mu.Unlock()
	if err == nil && mustSync {
		err = next.file.Sync()
	}
	err = errors.Join(err, next.file.Close(), w.dir.CheckOwned())
	if err == nil {
		err = w.rename()
	}
	if err != nil {
		return err
	}
	w.mu.Lock()
	w.data, w.failing = w.data[next.coveredBytes:], false
	w.counts = counts{w.records - next.covered.records + next.count, w.size - next.covered.size + next.size, next.puts}
	w.reminders.due = 0
	w.mu.Unlock()
	w.written = next.size
	return w.Open()
}

// rename closes the journal first, as some file systems cannot replace an open
// file. If the rename fails, it opens the journal again.
func (w *Writer) rename() error {
	wasCurrent, _ := w.IsCurrent() // if in doubt, the next edit rebuilds
	_ = w.Close()                  // a write that it reports lost is in the new journal
	err := w.dir.FS.Rename(w.dir.File(rebuildName), w.dir.File(fileName))
	if err != nil && wasCurrent {
		return errors.Join(err, w.Open())
	}
	return err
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
		next.size += int64(len(next.data))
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
	next.coveredBytes, next.covered = len(w.data), w.counts
	w.mu.Unlock()

	x := next.src.Index
	for range limit {
		id := x.Advance()
		if id == 0 {
			if last {
				w.copyEdits(next)
			}
			return true
		}
		w.copyEntry(next, id, x.Key(id), new(x.Contents(id)))
	}
	return false
}

func (w *Writer) copyEntry(next *nextJournal, id index.ID, key string, c *index.Contents) {
	next.count++
	if !w.packed {
		next.data = appendEntry(next.data, key, c)
		return
	}
	before := len(next.data)
	next.data = w.packer.put(next.data, id, key, c)
	next.puts.add(len(next.data) - before)
}

func (w *Writer) copyEdits(next *nextJournal) {
	for key, committing := range next.src.Edits {
		switch {
		case !w.packed && committing == nil:
			next.data = appendEdit(next.data, key)
		case !w.packed:
			next.data = appendSum(appendEdit(next.data, key), key, committing)
		case committing != nil:
			next.data = w.packer.commit(next.data, key, committing)
		}
	}
}
