package derived

import (
	"context"
	"errors"
	"io"
	"path/filepath"

	"github.com/larder/larder/derived/internal/platform"
	"github.com/larder/larder/internal/errs"
)

// Save stores what it reads from r as a new object, with mode 0644 and the present time as its
// ModTime. The object is there for every process when Save returns, or not at all if it fails.
//
// It supersedes older objects with the same name and attributes. [Cache.Find] and [Cache.Open]
// still see those until they are evicted, but [Cache.Get] never returns them again.
//
// The name must not be empty. With up to 1,024 attributes, it may take 1 MiB.
func (c *Cache) Save(ctx context.Context, name string, r io.Reader, opts SaveOptions) (Object, error) {
	return c.save(ctx, name, opts, func(d *draft) error {
		if r == nil {
			return errs.Because(ErrInvalid, "the reader is nil")
		}
		return d.read(r)
	})
}

// SaveFile is like [Cache.Save] for a copy of the file or tree at path, with its permission bits
// and time. If that changes meanwhile, SaveFile returns [ErrChanged].
//
// A tree may hold files, folders and symbolic links, which are saved as links; path itself is
// followed. Owners, hard links, extended attributes and the times of single entries are not kept.
func (c *Cache) SaveFile(ctx context.Context, name, path string, opts SaveOptions) (Object, error) {
	return c.save(ctx, name, opts, func(d *draft) error {
		if contains(path, c.root) {
			return errs.Because(ErrInvalid, "%q contains the cache", path)
		}
		return d.readPath(path)
	})
}

func (c *Cache) save(ctx context.Context, name string, opts SaveOptions, fill func(*draft) error) (Object, error) {
	d, err := c.newDraft(ctx, name, opts)
	if err != nil {
		return Object{}, wrap("save", name, err)
	}
	defer d.discard()
	if err = fill(d); err == nil {
		_, err = d.publish(origin{})
	}
	if err != nil {
		return Object{}, wrap("save", name, c.orClosed(err))
	}
	return d.object(), nil
}

// An origin says where a draft came from. The zero origin is a save.
type origin struct {
	// wanted is set for a build or a fetch, whose callers get a handle. It reports whether
	// the cache should keep the object too.
	wanted  func(*txn) bool
	fetched bool
}

// errNoFile undoes an attempt to publish content from memory that the cache does not have.
var errNoFile = errors.New("the content is not on disk")

// publish turns a draft that has all its content into an object.
func (d *draft) publish(from origin) (h *Handle, err error) {
	d.sum()
	d.hash.Sum(d.Digest[:0])
	if err = errNoFile; d.temp == "" {
		h, err = d.commit(from)
	}
	if errors.Is(err, errNoFile) {
		if err = d.finish(); err == nil {
			h, err = d.commit(from)
		}
	}
	if d.trimDue {
		d.c.survive("derived: cannot finish making room", d.c.finishTrim(d.ID))
	}
	return h, err
}

func (d *draft) commit(from origin) (h *Handle, err error) {
	c := d.c
	if err := d.ctx.Err(); err != nil {
		return nil, err
	}
	if c.remote != nil {
		c.uploadOrder.Lock()
		defer c.uploadOrder.Unlock()
	}
	var saved content
	err = c.update(func(t *txn) error {
		r := d.record // a copy, since the transaction may be undone
		b, arrives, err := t.blobFor(d, &r)
		if err != nil {
			return err
		}
		t.identify(&r)
		t.collect()
		if from.wanted == nil || from.wanted(t) {
			t.admit(&r, from)
		} else {
			t.hide(&r)
		}
		// Eviction may have changed the blob's references.
		if t.need(r.blobKey(), &b) && arrives {
			if err := t.place(d.temp, &b); err != nil {
				return err
			}
			t.set(r.blobKey(), &b)
			t.onCommit(func() { c.session.forget(d.temp); d.temp = "" })
		}
		t.set(r.key(), &r)
		if from.wanted != nil {
			h = t.lease(&r, b)
		} else {
			t.setUsage(&r)
		}
		saved = t.content(&r, b)
		if t.spent() {
			t.onCommit(func() { d.trimDue = true })
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	d.record = *saved.record
	if d.status == current && !from.fetched {
		c.upload(saved)
	}
	return h, nil
}

// admit lists a new object and evicts for it.
func (t *txn) admit(r *record, from origin) {
	t.list(r)
	t.makeRoom(r)
	if !from.fetched {
		t.detachLoads(r.slot())
	}
	t.stats.Saves++
	t.onCommit(func() {
		if t.c.saves++; t.c.saves%tidyInterval == 0 {
			t.c.tidyDue = true
		}
	})
}

// blobFor gives r a reference to a blob with its content. Unless there is one that is known to be
// sound, the draft's file arrives: as a new blob, or in place of the doubtful file, which heals
// every object that shares it.
func (t *txn) blobFor(d *draft, r *record) (b blob, arrives bool, err error) {
	// What is there complete need not be there compressed too.
	r.storage = Complete
	known := t.get(r.blobKey(), &b)
	sound := known && t.isSound(b)
	if !sound && d.storage == Compressed {
		r.storage, b = Compressed, blob{}
		known = t.get(r.blobKey(), &b)
		sound = known && t.isSound(b)
	}
	if !sound {
		if d.temp == "" {
			return b, false, errNoFile
		}
		t.stats.Bytes += d.stored - b.size
		b.size, b.checksum = d.stored, d.checksum
	}
	if b.size > t.limits.bytes {
		return b, false, tooLarge(t.limits.bytes)
	}
	if !known {
		b.file = t.nextFile
		t.nextFile++
		t.tx.Set(key(tableFiles, bigEndian(b.file)), nil)
	}
	b.refs++
	t.set(r.blobKey(), &b)
	return b, !sound, nil
}

// place moves a finished temporary file to b's path and notes its stamp.
func (t *txn) place(temp string, b *blob) error {
	if err := t.failed(); err != nil {
		return err
	}
	c := t.c
	path := c.filePath(fileID{t.epoch, b.file})
	if err := c.inFolder(filepath.Dir(path), func() error { return c.rename(temp, path) }); err != nil {
		return err
	}
	info, err := c.fs.Lstat(path)
	if err == nil {
		b.stamp = platform.StampOf(info)
	}
	return err
}
