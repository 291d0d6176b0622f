package derived

import (
	"errors"

	"github.com/larder/larder/derived/internal/blobs"
	"github.com/larder/larder/derived/internal/catalog"
)

// A publication says how a draft becomes an object.
type publication struct {
	// wanted is set for a build or a fetch. Its object is leased for one handle, and is listed
	// only if wanted reports true. Otherwise it lasts as long as that lease.
	wanted func(*catalog.View) bool

	// fetched content is no news, so it does not outdate the builds under way.
	fetched bool

	// kept, if set, gets each listed object, in the order of the commits.
	kept func(*catalog.Entry)

	sum blobs.Sum // of the content; publish sets it
}

// errNoFile undoes an attempt to publish content from memory that the cache does not have.
var errNoFile = errors.New("the content is not on disk")

// publish turns a draft that has all its content into an object.
func (d *draft) publish(p publication) (*catalog.Entry, error) {
	p.sum = d.content.Sum()
	if d.content.InMemory() {
		e, err := d.commit(p)
		if !errors.Is(err, errNoFile) {
			return e, err
		}
	}
	if err := d.content.Finish(); err != nil {
		return nil, err
	}
	return d.commit(p)
}

// commit adds the object in one transaction, and then finishes making room for it.
func (d *draft) commit(p publication) (*catalog.Entry, error) {
	if err := d.ctx.Err(); err != nil {
		return nil, err
	}
	var e *catalog.Entry
	var listed bool
	todo, err := d.dir.updateThen(func(tx *catalog.Tx) (err error) {
		listed = p.wanted == nil || p.wanted(&tx.View)
		e, err = d.add(tx, p, listed)
		return err
	}, func() {
		if listed && p.kept != nil {
			p.kept(e)
		}
	})
	if err != nil {
		return nil, err
	}
	if todo.Trim {
		d.dir.warn("derived: cannot finish making room", d.dir.trim(e.ID))
	}
	if listed && d.dir.saves.Add(1)%tidyInterval == 0 {
		d.dir.tidyOrWarn()
	}
	return e, nil
}

// add is the transaction of commit. It places the file last, when little else can fail.
func (d *draft) add(tx *catalog.Tx, p publication, listed bool) (*catalog.Entry, error) {
	e := &catalog.Entry{Record: d.record}
	e.Size, e.Digest = p.sum.Size, p.sum.Digest
	shared := d.findBlob(&tx.View, e)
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
		tx.Outdate(e.Slot())
	}
	if p.wanted != nil {
		tx.Lease(e)
	}
	if err := tx.Err(); err != nil || shared {
		return e, err
	}

	stamp, err := d.content.Place(blobs.File(e.Blob.File))
	e.Blob.Stamp = uint64(stamp)
	tx.SetStamp(e, e.Blob.Stamp)
	return e, err
}

// findBlob gives e a blob that has its content and is known to be sound, if there is one. Either
// way it sets e.Storage. What is there complete need not be there compressed too.
func (d *draft) findBlob(v *catalog.View, e *catalog.Entry) (found bool) {
	for _, e.Storage = range [...]catalog.Storage{catalog.Complete, catalog.Compressed} {
		e.Blob, found = v.Blob(e.Digest, e.Storage)
		if found && d.dir.unchanged(e.Blob) {
			return true
		}
		if !d.content.Compressed {
			break
		}
	}
	return false
}
