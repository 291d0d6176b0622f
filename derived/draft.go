package derived

import (
	"context"
	"io"
	"io/fs"
	"maps"
	"os"
	"time"

	"github.com/larder/larder/derived/internal/blobs"
	"github.com/larder/larder/derived/internal/catalog"
	"github.com/larder/larder/derived/internal/stall"
	"github.com/larder/larder/derived/internal/tree"
	"github.com/larder/larder/internal/errs"
)

// maxDescription bounds the bytes of a name and its attributes together, since every access reads them.
const maxDescription = 1 << 20

func checkName(name string, attrs Attrs) error {
	if name == "" {
		return errs.Because(ErrInvalid, "the name is empty")
	}
	if len(attrs) > catalog.MaxAttrs {
		return errs.Because(ErrInvalid, "%d attributes are more than %d", len(attrs), catalog.MaxAttrs)
	}
	size := int64(len(name))
	for k, v := range attrs {
		size += int64(len(k)) + int64(len(v))
	}
	if size > maxDescription {
		return errs.Because(ErrInvalid, "the name and attributes have %d bytes, more than %d", size, maxDescription)
	}
	return nil
}

func (o SaveOptions) check(name string) error {
	if _, ok := o.Attrs[o.EvictBy]; !ok && o.EvictBy != "" {
		return errs.Because(ErrInvalid, "SaveOptions.EvictBy is %.64q, which is not in Attrs", o.EvictBy)
	}
	if o.Storage != Complete && o.Storage != Compressed {
		return errs.Because(ErrInvalid, "SaveOptions.Storage is %d", o.Storage)
	}
	return checkName(name, o.Attrs)
}

// A draft is an object on its way into the cache: its description, and its content so far.
type draft struct {
	record  catalog.Record
	content *blobs.Draft

	spaceMaker
	maxBytes int64 // the limit, once fits has looked it up
}

// newDraft starts an object. The caller must call discard.
func (d *directory) newDraft(ctx context.Context, name string, opts SaveOptions) (*draft, error) {
	if err := opts.check(name); err != nil {
		return nil, err
	}
	if err := d.life.ready(ctx); err != nil {
		return nil, err
	}
	n := &draft{
		record:     catalog.Record{Name: name, EvictBy: opts.EvictBy},
		spaceMaker: spaceMaker{dir: d, ctx: ctx, patience: stall.Patience(ctx)},
	}
	if len(opts.Attrs) > 0 {
		n.record.Attrs = maps.Clone(opts.Attrs)
	}
	n.content = d.blobs.NewDraft(blobs.DraftOptions{
		Compressed: opts.Storage == Compressed, Stop: d.life.stop(ctx), Fits: n.fits, Space: &n.spaceMaker,
	})
	n.describe(0o644, time.Now())
	return n, nil
}

// describe must precede the content. It keeps only what the catalog will give back.
func (d *draft) describe(mode fs.FileMode, modTime time.Time) {
	d.record.Mode = mode & (fs.ModeDir | fs.ModePerm)
	d.record.ModTime = time.Unix(modTime.Unix(), int64(modTime.Nanosecond()))
	d.content.Executable = isExecutable(d.record.Mode)
}

// expect notes the size of the content, if it is known beforehand.
func (d *draft) expect(size int64) { d.content.Size = size }

// sizeOf returns how much r has left to read, or zero if it does not say.
func sizeOf(r io.Reader) int64 {
	switch r := r.(type) {
	case interface{ Len() int }:
		return int64(r.Len())
	case interface {
		io.Seeker
		Size() int64
	}:
		return sizeFrom(r, r.Size())
	case *os.File:
		if info, err := r.Stat(); err == nil && info.Mode().IsRegular() {
			return sizeFrom(r, info.Size())
		}
	}
	return 0
}

func sizeFrom(s io.Seeker, total int64) int64 {
	at, err := s.Seek(0, io.SeekCurrent)
	if err != nil {
		return 0
	}
	return total - at
}

// fits returns ErrTooLarge if content of this size alone exceeds the limit.
func (d *draft) fits(storedSize int64) error {
	if d.maxBytes == 0 {
		limits, err := d.dir.limits()
		if err != nil {
			return err
		}
		d.maxBytes = limits.Bytes
	}
	if storedSize > d.maxBytes {
		return catalog.TooLarge(d.maxBytes)
	}
	return nil
}

// readPath takes the content from a file or a tree.
func (d *draft) readPath(path string) error {
	listing, err := tree.Scan(d.ctx, d.dir.fs, path)
	if err != nil {
		return err
	}
	if !d.content.Compressed && listing.Size > blobs.ChunkSize {
		if err := d.fits(listing.Size); err != nil {
			return err
		}
	}
	d.expect(listing.Size)
	d.describe(listing.Mode, listing.ModTime)
	d.record.Times = listing.Times()
	return listing.Write(d.ctx, d.content)
}

func (d *draft) discard() { d.content.Discard() }
