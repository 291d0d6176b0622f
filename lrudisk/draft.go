package lrudisk

import (
	"errors"
	"io/fs"
	"os"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/lrudisk/internal/index"
)

// A draft is a value that an edit is writing. edit.mu guards it.
type draft struct {
	edit     *edit
	path     string
	external bool     // another program writes it
	file     vfs.File // nil if it takes no more writes
	digest   digest
}

// Write implements the writer that [Editor.Writer] describes.
func (d *draft) Write(p []byte) (int, error) {
	d.edit.mu.Lock()
	defer d.edit.mu.Unlock()
	d.edit.write(d, p)
	return len(p), nil
}

func (d *draft) close() error {
	if d == nil || d.file == nil {
		return nil
	}
	f := d.file
	d.file = nil
	return f.Close()
}

func (e *edit) replaceDraft(i int) *draft {
	_ = e.drafts[i].close() // its content is no longer wanted
	e.drafts[i] = &draft{edit: e, path: e.cache.dir.DraftFile(e.key, i)}
	return e.drafts[i]
}

// restart gives value i an empty draft.
func (e *edit) restart(i int) *draft {
	c, d := e.cache, e.replaceDraft(i)
	if e.fault == nil && !e.oneShot {
		e.fail(c.rebuilder.ensureJournal()) // the edit may have been open for long
	}
	if e.fault == nil {
		var err error
		d.file, err = c.dir.Create(d.path)
		e.fail(err)
	}
	return d
}

// externalDraft returns the path at which another program can write value i.
func (e *edit) externalDraft(i int) (string, error) {
	c, d := e.cache, e.replaceDraft(i)
	d.external = true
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

func (e *edit) write(d *draft, p []byte) {
	if d.file == nil || len(p) == 0 {
		return
	}
	e.fail(e.checkGrowth(d, int64(len(p))))
	if e.fault != nil {
		return
	}
	_, _ = d.digest.Write(p) // it cannot fail
	_, err := d.file.Write(p)
	e.fail(err)
}

// checkGrowth stops an entry that can never be committed before it fills the disk.
func (e *edit) checkGrowth(d *draft, n int64) error {
	if n > index.MaxValueSize-d.digest.size {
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
			total += d.digest.size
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
		if d != nil {
			_ = d.close() // its content is no longer wanted
			paths = append(paths, d.path)
		}
	}
	clear(e.drafts)
	return e.cache.sweeper.delete(paths, size)
}

// closeDrafts describes the drafts in p, which then lacks only the values that are kept.
func (e *edit) closeDrafts(p *pendingCommit) (err error) {
	c := e.cache
	p.values = make([]index.Value, len(e.drafts))
	for i, d := range e.drafts {
		switch {
		case d == nil:
			continue
		case d.external:
			err = d.adopt()
		case !e.oneShot:
			// A draft that is found missing now only fails the edit. Between two
			// renames, it would lose the old values too.
			_, err = c.dir.FS.Stat(d.path)
		}
		if errors.Is(err, fs.ErrNotExist) {
			err = errs.Because(ErrIncomplete, "value %d has no file: %w", i, err)
		}
		if err == nil && c.opts.Sync {
			err = d.file.Sync()
		}
		if err := errors.Join(err, d.close()); err != nil {
			return err
		}
		p.values[i] = d.digest.value()
		p.drafts = append(p.drafts, i)
	}
	if c.opts.Sync {
		return c.dir.Sync()
	}
	return nil
}

// adopt takes over a file that another program has written.
func (d *draft) adopt() (err error) {
	c := d.edit.cache
	d.digest, err = digestFile(c.dir.FS, d.path)
	if err != nil || !c.opts.Sync {
		return err
	}
	// Only Windows needs write access to sync, and the file may be read-only.
	d.file, err = c.dir.FS.OpenFile(d.path, os.O_WRONLY, 0)
	if errors.Is(err, fs.ErrPermission) {
		d.file, err = vfs.Open(c.dir.FS, d.path)
	}
	return err
}
