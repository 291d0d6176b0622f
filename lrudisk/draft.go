package lrudisk

import (
	"errors"
	"io"
	"io/fs"
	"os"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/lrudisk/internal/blocksum"
	"github.com/larder/larder/lrudisk/internal/cachedir"
	"github.com/larder/larder/lrudisk/internal/index"
)

// A draft is a value that an edit is writing. edit.mu guards it.
type draft struct {
	edit   *edit
	path   string
	place  place
	closed bool // it takes no more writes
	digest blocksum.Digest
	buffer []byte   // if it is in memory
	file   vfs.File // if it is in a file that is open
}

// A place is where a draft's bytes are.
type place uint8

const (
	inMemory  place = iota // it will be packed, unless it grows too large
	inFile                 // which the edit writes
	external               // in a file that another program writes
	takenOver              // in a complete file, whose digest is known
)

// Write implements the writer that [Editor.Writer] describes.
func (d *draft) Write(p []byte) (int, error) {
	d.edit.mu.Lock()
	defer d.edit.mu.Unlock()
	d.edit.write(d, p)
	return len(p), nil
}

func (d *draft) close() error {
	d.closed = true
	f := d.file
	if f == nil {
		return nil
	}
	d.file = nil
	return f.Close()
}

// abandon closes a draft whose content is no longer wanted.
func (d *draft) abandon() {
	_ = d.close()
	if d.place == external {
		d.edit.cache.sweeper.expectLate(d.path, cachedir.Name{Kind: cachedir.Draft, Key: d.edit.key})
	}
}

func (e *edit) writer(i int) io.Writer { return e.restart(i) }

func (e *edit) setValue(i int, value []byte) error {
	e.write(e.restart(i), value)
	return e.fault
}

func (e *edit) replaceDraft(i int) *draft {
	c, old := e.cache, e.drafts[i]
	e.drafts[i] = &draft{edit: e, path: c.dir.DraftFile(e.key, i), closed: e.fault != nil}
	if old != nil {
		old.abandon()
	}
	if old != nil && old.place != inMemory && c.opts.Pack { // the new draft may never replace the file
		c.dir.WarnUndeleted(c.sweeper.delete([]string{old.path}, old.digest.Size))
	}
	return e.drafts[i]
}

// restart gives value i an empty draft.
func (e *edit) restart(i int) *draft {
	d := e.replaceDraft(i)
	if !e.cache.opts.Pack {
		e.moveToFile(d)
	}
	return d
}

func (e *edit) moveToFile(d *draft) {
	c := e.cache
	d.place = inFile
	if e.fault == nil && !e.oneShot {
		e.fail(c.rebuilder.ensureJournal()) // the edit may have been open for long
	}
	if e.fault != nil {
		return
	}
	var err error
	d.file, err = c.dir.Create(d.path)
	if err == nil && len(d.buffer) > 0 {
		_, err = d.file.Write(d.buffer)
	}
	d.buffer = nil
	e.fail(err)
}

// externalPath returns the path at which another program can write value i.
func (e *edit) externalPath(i int) (string, error) {
	c, d := e.cache, e.replaceDraft(i)
	d.place = external
	if e.fault == nil {
		e.fail(c.rebuilder.ensureJournal())
	}
	if e.fault == nil {
		e.fail(c.dir.Remove(d.path))
	}
	if e.fault != nil {
		return "", e.fault
	}
	return d.path, nil
}

// takeFile makes the complete file at path the draft of value i.
func (e *edit) takeFile(i int, path string, digest blocksum.Digest) {
	d := e.replaceDraft(i)
	d.place, d.digest = takenOver, digest
	e.fail(e.cache.dir.FS.Rename(path, d.path))
}

func (e *edit) write(d *draft, p []byte) {
	if d.closed || len(p) == 0 {
		return
	}
	e.fail(e.checkGrowth(d, int64(len(p))))
	if e.fault == nil && d.place == inMemory && len(d.buffer)+len(p) > index.MaxPackedSize {
		e.moveToFile(d)
	}
	if e.fault != nil {
		return
	}
	_, _ = d.digest.Write(p) // it cannot fail
	if d.place == inMemory {
		d.buffer = append(d.buffer, p...)
		return
	}
	_, err := d.file.Write(p)
	e.fail(err)
}

// checkGrowth stops an entry that can never be committed before it fills the disk.
func (e *edit) checkGrowth(d *draft, n int64) error {
	if n > index.MaxValueSize-d.digest.Size {
		return errValueTooLarge
	}
	n += e.draftSize()
	if n > e.maxBytes {
		e.maxBytes = e.cache.Stats().MaxBytes // it may have been raised
	}
	return checkFits(n, e.maxBytes)
}

func checkFits(size, maxBytes int64) error {
	if size > maxBytes {
		return errs.Because(ErrTooLarge, "the entry needs at least %d bytes, and MaxBytes is %d", size, maxBytes)
	}
	return nil
}

func (e *edit) draftSize() (total int64) {
	for _, d := range e.drafts {
		if d != nil {
			total += d.digest.Size
		}
	}
	return total
}

// fail, if err is not nil, keeps the edit from committing and frees its disk space.
func (e *edit) fail(err error) {
	if err != nil {
		e.fault = err
		e.cache.dir.WarnUndeleted(e.discardDrafts())
	}
}

func (e *edit) discardDrafts() error {
	var paths []string
	size := e.draftSize()
	for _, d := range e.drafts {
		if d == nil {
			continue
		}
		d.abandon()
		if d.place != inMemory {
			paths = append(paths, d.path)
		}
	}
	clear(e.drafts)
	return e.cache.sweeper.delete(paths, size)
}

// finish completes the draft's digest, and closes it.
func (d *draft) finish() (err error) {
	c := d.edit.cache
	switch {
	case d.place == external:
		d.digest, err = digestFile(c.dir.FS, d.path)
	case d.place == inFile && !d.edit.oneShot:
		// A draft that is found missing now only fails the edit. Between two
		// renames, it would lose the old values too.
		_, err = c.dir.FS.Stat(d.path)
	}
	if err == nil && c.opts.Pack && d.place != inMemory && d.digest.Size <= index.MaxPackedSize {
		err = d.moveToMemory()
	}
	if err == nil && c.opts.Sync && d.place != inMemory {
		err = d.sync()
	}
	return errors.Join(err, d.close())
}

func (d *draft) moveToMemory() (err error) {
	c := d.edit.cache
	d.buffer, err = readSmallFile(c.dir.FS, d.path, index.MaxPackedSize)
	if err != nil {
		return err
	}
	if !matches(d.buffer, d.digest.Value()) {
		return errs.Because(ErrCorrupt, "%s was still being written", d.path)
	}
	d.place = inMemory
	c.dir.WarnUndeleted(c.sweeper.delete([]string{d.path}, d.digest.Size))
	return nil
}

func (d *draft) sync() (err error) {
	if fsys := d.edit.cache.dir.FS; d.file == nil {
		// Only Windows needs write access to sync, and the file may be read-only.
		d.file, err = fsys.OpenFile(d.path, os.O_WRONLY, 0)
		if errors.Is(err, fs.ErrPermission) {
			d.file, err = vfs.Open(fsys, d.path)
		}
	}
	if err != nil {
		return err
	}
	return d.file.Sync()
}

func incompleteIfMissing(i int, err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return errs.Because(ErrIncomplete, "value %d has no file: %w", i, err)
	}
	return err
}
