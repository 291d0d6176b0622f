package store

import (
	"errors"
	"io"
	"os"
	"strings"

	"github.com/larder/larder/internal/store/journal"
	"github.com/larder/larder/internal/store/manifest"
	"github.com/larder/larder/internal/vfs"
)

// createJournal makes an empty journal of size bytes, whose name ends in suffix.
func (f *folder) createJournal(size int, suffix string) (manifest.Entry, error) {
	return f.writeJournal(size, suffix, journal.Format)
}

// copyJournal makes a sealed journal with one batch.
func (f *folder) copyJournal(batch []byte) (manifest.Entry, error) {
	return f.writeJournal(journal.Size(0, len(batch)), "", func(file io.WriterAt, size int, id uint64) error {
		return journal.FormatSealed(file, size, id, batch)
	})
}

func (f *folder) writeJournal(size int, suffix string, format func(file io.WriterAt, size int, id uint64) error) (manifest.Entry, error) {
	id := manifest.NewID()
	e := manifest.Entry{Kind: manifest.Journal, ID: id, Size: uint64(size), Tail: id}
	return e, f.create(f.path(e.Name()+suffix), func(file vfs.File) error {
		if err := format(file, size, id); err != nil {
			return err
		}
		return file.Sync()
	})
}

// openJournal opens a journal, for reading alone if it cannot be written.
func (f *folder) openJournal(e manifest.Entry) (*layer, error) {
	path, unwritable := f.path(e.Name()), f.checkWriter()
	if unwritable == nil {
		l, err := f.mapJournal(e, path, nil)
		if err == nil || errors.Is(err, ErrDamaged) {
			return l, err
		}
		unwritable = err
	}
	return f.mapJournal(e, path, unwritable)
}

// mapJournal maps a journal for writing, unless it is given a reason not to.
func (f *folder) mapJournal(e manifest.Entry, path string, unwritable error) (*layer, error) {
	return f.mapLayer(e, path, unwritable == nil, func(l *layer) (err error) {
		if uint64(len(l.data)) != e.Size {
			return errReplaced
		}
		l.journal, err = journal.Attach(l.data, e.ID, &f.schema)
		if err == nil {
			l.mem, l.unwritable = l.journal.Mem(), unwritable
		}
		return err
	})
}

// invalidateJournals makes other processes stop appending to the journals that
// are not among kept. The lock is the "lock" file.
func (f *folder) invalidateJournals(kept []manifest.Entry, lock *fileLock) error {
	names, err := f.namesUnder(lock)
	for _, name := range names {
		if strings.HasSuffix(name, manifest.JournalSuffix) && manifest.IndexOf(kept, name) < 0 {
			f.invalidateJournal(name)
		}
	}
	return err
}

// invalidateJournal may fail, and then the writers notice when the file goes.
func (f *folder) invalidateJournal(name string) {
	file, err := f.fs.OpenFile(f.path(name), os.O_WRONLY, 0)
	if err == nil {
		_ = journal.Invalidate(file)
		_ = file.Close()
	}
}
