package journal

import (
	"errors"
	"io"
	"iter"
	"math"
	"slices"
	"time"

	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/lrudisk/internal/index"
)

const (
	minRedundant = 2000     // records; Java's threshold
	walkBatch    = 256      // entries copied under one hold of the lock on the index
	writeSize    = 32 << 10 // bytes of records that a rebuild gathers for one write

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

// A Source is the cache as a rebuild copies it, under the lock on the index.
type Source struct {
	Index *index.Index
	// Edits yields the keys of the open edits, each with what it is
	// committing, or with nil if it has not got that far.
	Edits iter.Seq2[string, *index.Contents]
}

// RebuildDue reports whether enough of the journal is redundant, given the index
// that it describes. If so, now says whether the background should start on it. A
// packed journal may have slack redundant bytes; a text one follows Java's rule. It
// needs the lock on the index.
func (w *Writer) RebuildDue(x *index.Index, slack int64) (due, now bool) {
	if w.packed {
		due = packedSize(w.words)-RebuiltSize(x.Len()) > slack
	} else {
		due = w.records-x.Len() >= max(minRedundant, x.Len())
	}
	return due, due && w.records >= w.schedule.notBefore
}

// Size returns the length of a packed journal. It needs the lock on the index.
func (w *Writer) Size() int64 { return packedSize(w.words) }

// RebuiltSize returns the most that a rebuild writes for a packed cache of so many
// entries, if none is used meanwhile.
func RebuiltSize(entries int) int64 { return packedSize(int64(entries)) }

// WithRoomKept calls write, while it keeps from it the disk space that a rebuild of so
// many entries takes. No rebuild may be under way.
func (w *Writer) WithRoomKept(entries int, write func() error) error {
	path := w.dir.File(rebuildName)
	f, err := w.dir.Create(path)
	if err != nil {
		return err
	}
	err = errors.Join(f.Allocate(RebuiltSize(entries)), f.Close())
	if err == nil {
		err = write()
	}
	return errors.Join(err, w.dir.Remove(path))
}

// Rebuild replaces the journal with one that states each entry once. Only one
// may run at a time. If it fails, the old journal goes on.
//
// It walks the index from the oldest entry on, in batches. Whatever is used or
// changed meanwhile becomes the newest entry, so the walk meets it again, and
// when the walk has caught up the new journal says all that the old one does.
// Writers wait only for the last batch and the rename; readers never do.
func (w *Writer) Rebuild(src Source) error {
	w.mu.Lock()
	src.Index.Rewind()
	w.copying = true
	wasDue, _ := w.RebuildDue(src.Index, math.MaxInt64) // so a packed journal never waits
	w.mu.Unlock()

	err := w.replace(src)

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
	out  io.Writer // file, or else end
	end  tail
	ids  []index.ID // of a batch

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
	next, header := &nextJournal{src: src, file: f, out: f}, appendHeader(nil, w.config)
	if w.packed {
		next.end.file, next.end.seed = f, seedOf(w.config)
		next.out, header = &next.end, packedHeader(w.config)
	}
	_, err = f.Write(header)
	if err == nil {
		err = w.catchUp(next, false)
	}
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
	w.takeBack()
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
	w.records, w.words = w.records-next.coveredRecords+next.count, next.end.words
	w.mu.Unlock()
	w.end.cursor = next.end.cursor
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
		if len(next.data) == 0 || !done && len(next.data) < writeSize {
			continue
		}
		if _, err := next.out.Write(next.data); err != nil {
			return err
		}
		next.data = next.data[:0]
	}
	return nil
}

func (w *Writer) copyBatch(next *nextJournal, limit int, last bool) (caughtUp bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	next.data = append(next.data, w.carried.data...)
	next.count += w.carried.count
	w.carried = nextRecords{data: w.carried.data[:0]}
	next.coveredBytes, next.coveredRecords = len(w.data), w.records

	x := next.src.Index
	next.ids = x.Advance(slices.Grow(next.ids[:0], limit)[:limit])
	for _, id := range next.ids {
		next.data = w.format.entry(next.data, x, id)
	}
	next.count += len(next.ids)
	caughtUp = len(next.ids) < limit
	if caughtUp && last {
		w.copyEdits(next)
	}
	return caughtUp
}

func (w *Writer) copyEdits(next *nextJournal) {
	for key, committing := range next.src.Edits {
		next.data = w.format.edit(next.data, key, 0)
		if committing != nil {
			next.data = w.format.commit(next.data, key, *committing)
		}
	}
}
