package lrudisk

import (
	"errors"
	"io/fs"
	"os"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/vfs"
)

// A draft is a value that an edit is writing. Editor.mu guards it.
type draft struct {
	editor   *Editor
	path     string
	external bool     // another program writes it
	file     vfs.File // nil if it takes no more writes
	value    value
}

// Write implements the writer that [Editor.Writer] describes.
func (d *draft) Write(p []byte) (int, error) {
	d.editor.mu.Lock()
	defer d.editor.mu.Unlock()
	d.editor.write(d, p)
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

func (e *Editor) replaceDraft(i int) *draft {
	_ = e.drafts[i].close() // its content is no longer wanted
	e.drafts[i] = &draft{editor: e, path: e.cache.dir.draftFile(e.key, i), value: value{summed: true}}
	return e.drafts[i]
}

// restart gives value i an empty draft.
func (e *Editor) restart(i int) *draft {
	c, d := e.cache, e.replaceDraft(i)
	if e.fault == nil && !e.oneShot {
		e.fail(c.claim()) // the edit may have been open for long
	}
	if e.fault == nil {
		var err error
		d.file, err = c.dir.create(d.path)
		e.fail(err)
	}
	return d
}

func (e *Editor) write(d *draft, p []byte) {
	if d.file == nil || len(p) == 0 {
		return
	}
	e.fail(e.checkGrowth(d, int64(len(p))))
	if e.fault != nil {
		return
	}
	d.value.size += int32(len(p))
	d.value.sum = extendSum(d.value.sum, p)
	_, err := d.file.Write(p)
	e.fail(err)
}

// checkGrowth stops an entry that can never be committed before it fills the disk.
func (e *Editor) checkGrowth(d *draft, n int64) error {
	if n > maxValueSize-int64(d.value.size) {
		return errValueTooLarge
	}
	if n += e.draftSize(); n > e.room {
		e.room = e.cache.Stats().MaxBytes // it may have been raised
	}
	return checkFits(n, e.room)
}

func checkFits(size, maxBytes int64) error {
	if size > maxBytes {
		return errs.Because(ErrTooLarge, "the entry needs at least %d bytes, and MaxBytes is %d", size, maxBytes)
	}
	return nil
}

func (e *Editor) draftSize() (total int64) {
	for _, d := range e.drafts {
		if d != nil {
			total += int64(d.value.size)
		}
	}
	return total
}

// fail dooms the edit, if err is not nil, and gives back its disk space.
func (e *Editor) fail(err error) {
	if err != nil {
		e.fault = err
		e.cache.survive(warnUndeleted, e.discardDrafts())
	}
}

func (e *Editor) discardDrafts() error {
	files := fileSet{size: e.draftSize()}
	for _, d := range e.drafts {
		if d != nil {
			_ = d.close() // its content is no longer wanted
			files.paths = append(files.paths, d.path)
		}
	}
	clear(e.drafts)
	return e.cache.deleteFiles(files)
}

// seal finishes the drafts, and returns which values have one.
func (e *Editor) seal() (written []int, err error) {
	c := e.cache
	for i, d := range e.drafts {
		switch {
		case d == nil:
			continue
		case d.external:
			err = d.adopt()
		case !e.oneShot:
			// Found missing now, it costs the edit. Found between two renames,
			// it would cost the entry.
			_, err = c.dir.fs.Stat(d.path)
		}
		if errors.Is(err, fs.ErrNotExist) {
			err = errs.Because(ErrIncomplete, "value %d has no file: %w", i, err)
		}
		if err == nil && c.opts.Sync {
			err = d.file.Sync()
		}
		if err := errors.Join(err, d.close()); err != nil {
			return nil, err
		}
		written = append(written, i)
	}
	if c.opts.Sync {
		return written, c.dir.sync()
	}
	return written, nil
}

// adopt takes over a file that another program has written.
func (d *draft) adopt() (err error) {
	c := d.editor.cache
	if d.value, err = measure(c.dir.fs, d.path); err != nil || !c.opts.Sync {
		return err
	}
	// Only Windows needs write access to sync, and the file may be read-only.
	if d.file, err = c.dir.fs.OpenFile(d.path, os.O_WRONLY, 0); errors.Is(err, fs.ErrPermission) {
		d.file, err = vfs.Open(c.dir.fs, d.path)
	}
	return err
}
