package derived

import (
	"context"
	"errors"

	"github.com/larder/larder/derived/internal/blobs"
	"github.com/larder/larder/derived/internal/catalog"
)

// A publication says how a draft becomes an object.
type publication struct {
	// wanted is set for a build or a fetch. Its object is leased for one handle, and is listed
	// only if wanted reports true. Otherwise it lasts as long as that lease.
	wanted func(*catalog.View) bool

	// fetched is set for content from the remote. Unlike a save, that revokes no build's claim.
	fetched bool

	// kept, if set, gets each listed object, in the order of the commits.
	kept func(*catalog.Entry)

	// Set by publish.
	sum       blobs.Sum // of the content
	newBucket bool      // the file could not be put in the present one
}

// errNoFile undoes an attempt to publish content from memory that the cache does not have.
var errNoFile = errors.New("the content is not on disk")

// publish turns a draft that has all its content into an object.
func (d *draft) publish(p publication) (*catalog.Entry, error) {
	p.sum = d.content.Sum()
	if d.content.InMemory() && d.isStored(p.sum) {
		e, err := d.commit(p)
		if !errors.Is(err, errNoFile) {
			return e, err
		}
	}
	if err := d.content.Finish(); err != nil {
		return nil, err
	}
	e, err := d.commit(p)
	if errors.Is(err, blobs.ErrClosedBucket) {
		p.newBucket = true
		return d.commit(p)
	}
	return e, err
}

// isStored reports whether the cache seems to have some content, which spares the draft a file.
func (d *draft) isStored(sum blobs.Sum) (stored bool) {
	_ = d.dir.viewAsIs(func(v *catalog.View) error { // the commit meets any error again
		stored = d.findBlob(v, &catalog.Entry{Record: catalog.Record{Digest: sum.Digest}})
		return nil
	})
	return stored
}

// commit adds the object in one transaction, and then finishes making room for it.
func (d *draft) commit(p publication) (*catalog.Entry, error) {
	if err := d.ctx.Err(); err != nil {
		return nil, err
	}
	var e *catalog.Entry
	var listed bool
	c := change{patience: d.patience}
	c.fn = func(tx *catalog.Tx) (err error) {
		listed = p.wanted == nil || p.wanted(&tx.View)
		e, err = d.add(tx, p, listed)
		return err
	}
	c.then = func() {
		if listed && p.kept != nil {
			p.kept(e)
		}
	}
	var todo catalog.Todo
	err := d.Retry(blobs.Need{}, func() (err error) {
		// A lease or a list of trash counts only for a session that is alive.
		if err := d.dir.session.Join(); err != nil {
			return err
		}
		todo, err = d.dir.apply(d.ctx, c)
		return err
	})
	if err != nil {
		if d.content.Placed() {
			d.dir.untidy.Store(true)
		}
		return nil, err
	}
	if todo.Trim {
		d.dir.warn("derived: cannot finish making room", d.dir.trim(context.WithoutCancel(d.ctx), change{patience: briefly, mode: catalog.Freeing}, e.ID))
	}
	d.dir.makeRoomForIndex(d.ctx)
	if listed && d.dir.saves.Add(1)%tidyInterval == 0 {
		d.dir.tidyOrWarn()
	}
	return e, nil
}

// add is the transaction of commit.
func (d *draft) add(tx *catalog.Tx, p publication, listed bool) (*catalog.Entry, error) {
	e := &catalog.Entry{Record: d.record}
	e.Size, e.Digest = p.sum.Size, p.sum.Digest
	shared := d.findBlob(&tx.View, e)
	if p.newBucket {
		tx.Files.SkipTo((blobs.File(tx.NextFile()).Bucket() + 1) * blobs.BucketSize)
	}
	unused := tx.NextFile()
	if !shared {
		size, finished := d.content.StoredSize()
		if !finished {
			return nil, errNoFile
		}
		e.Blob = tx.NewBlob(e.Digest, e.Storage, size, uint64(p.sum.Checksum))
	}

	add := tx.AddUnlisted
	if listed {
		add = tx.Add
	}
	if err := add(e); err != nil {
		return nil, err
	}
	if listed && !p.fetched {
		tx.Claims.Outdate(e.Slot())
	}
	if p.wanted != nil {
		tx.Leases.Take(e)
	}
	if !shared {
		tx.BeforeCommit(func() error { return d.place(tx, e, e.Blob.File == unused) })
	}
	return e, nil
}

// place renames the draft's file to its number.
func (d *draft) place(tx *catalog.Tx, e *catalog.Entry, newNumber bool) error {
	if newNumber {
		tx.OnAbort(d.content.TakeBack) // the number would go to the next save
	}
	stamp, err := d.content.Place(blobs.File(e.Blob.File))
	e.Blob.Stamp = uint64(stamp)
	tx.SetStamp(e, e.Blob.Stamp)
	return err
}

// findBlob gives e a blob that has its content and is known to be sound, if there is one. Either
// way it sets e.Storage. A compressed draft makes do with a complete blob, but not the reverse.
func (d *draft) findBlob(v *catalog.View, e *catalog.Entry) bool {
	usable := func(storage catalog.Storage) (found bool) {
		e.Storage = storage
		e.Blob, found = v.Blob(e.Digest, storage)
		return found && d.dir.unchanged(e.Blob)
	}
	return usable(catalog.Complete) || d.content.Compressed && usable(catalog.Compressed)
}
