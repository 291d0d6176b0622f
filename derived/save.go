package derived

import (
	"context"
	"io"

	"github.com/larder/larder/derived/internal/catalog"
	"github.com/larder/larder/derived/internal/target"
	"github.com/larder/larder/internal/errs"
)

// Save stores what it reads from r as a new object, with mode 0644 and the present time as its
// ModTime. The object is there for every process when Save returns, or not at all if it fails.
//
// It supersedes older objects with the same name and attributes. [Cache.Find] and [Cache.Open]
// still see those until they are evicted, but [Cache.Get] never returns them again.
//
// If the disk is full, Save evicts the least recently accessed objects to make room, unless the content
// would not fit even so. While another process is stopped in the middle of a change, Save waits for it,
// or for the end of ctx.
//
// The name must not be empty. With up to 1,024 attributes, it may take 1 MiB.
func (c *Cache) Save(ctx context.Context, name string, r io.Reader, opts SaveOptions) (Object, error) {
	return c.save(ctx, name, opts, func(d *draft) error {
		if r == nil {
			return errs.Because(ErrInvalid, "the reader is nil")
		}
		d.expect(sizeOf(r))
		return d.content.Fill(r)
	})
}

// SaveFile is like [Cache.Save] for a copy of the file or tree at path, with its permission bits
// and times. If its content changes meanwhile, SaveFile returns [ErrChanged] and names the file.
// New times, owners or permissions alone are no change.
//
// A tree may hold files, folders and symbolic links, which are saved as links; path itself is
// followed. Hard links within the tree are kept, except on Windows. Owners and extended attributes
// are not. The times of the entries are no part of the content, so equal trees are stored once.
func (c *Cache) SaveFile(ctx context.Context, name, path string, opts SaveOptions) (Object, error) {
	return c.save(ctx, name, opts, func(d *draft) error {
		if target.Contains(c.local.fs, path, c.local.root) {
			return errs.Because(ErrInvalid, "%q contains the cache", path)
		}
		return d.readPath(path)
	})
}

func (c *Cache) save(ctx context.Context, name string, opts SaveOptions, fill func(*draft) error) (Object, error) {
	d, err := c.local.newDraft(ctx, name, opts)
	if err != nil {
		return Object{}, wrap("save", name, err)
	}
	defer d.discard()
	var e *catalog.Entry
	err = fill(d)
	if err == nil {
		e, err = d.publish(publication{kept: c.upload})
	}
	if err != nil {
		return Object{}, wrap("save", name, c.local.life.orClosed(err))
	}
	return objectOf(&e.Record), nil
}
