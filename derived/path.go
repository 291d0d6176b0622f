package derived

import (
	"context"
	"io"

	"github.com/larder/larder/derived/internal/blobs"
	"github.com/larder/larder/derived/internal/platform"
	"github.com/larder/larder/derived/internal/tree"
	"github.com/larder/larder/internal/vfs"
)

// Path returns the absolute path of a read-only file or tree with the content, which is there until
// the lease ends. The path has no extension, and the caller must not change or move what it names.
//
// A [Complete] file is the cache's own. Path reads it to verify it only if its size, times or
// identity have changed, or the machine has restarted, since it was last known to be right; else
// it costs one system call, or a few for a program. The file is executable, and can be run at once, if
// the object's Mode is. Compressed content and trees are unpacked and verified into a temporary copy
// for this handle, outside the limits.
func (h *Handle) Path() (string, error) {
	path, err := h.path()
	if err != nil {
		return "", h.fail("path", err)
	}
	return path, nil
}

func (h *Handle) path() (string, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if err := h.usableLocked(); err != nil {
		return "", err
	}
	b := blobOf(h.entry)
	if b.Compressed || h.entry.Mode.IsDir() {
		return h.unpackLocked()
	}
	if h.justProbed && !isExecutable(h.entry.Mode) {
		h.justProbed = false
		return h.dir.blobs.Path(b.File), nil
	}
	b.Stamp = h.stamp
	unchanged, err := h.dir.blobs.Prepare(b, isExecutable(h.entry.Mode))
	if vfs.IsReadOnly(err) {
		return h.unpackLocked() // a copy can be made executable
	}
	if err == nil && !unchanged {
		h.stamp, err = h.dir.verify(context.Background(), io.Discard, h.entry, b.ByChecksum())
	}
	path := h.dir.blobs.Path(b.File)
	if err == nil && isExecutable(h.entry.Mode) {
		platform.AwaitWriters(vfs.Open(h.dir.fs, path)) // it may have been saved a moment ago
	}
	return path, err
}

// An unpacked is Path's copy of a tree or of compressed content.
type unpacked struct {
	path    string        // empty if there is none
	listing *tree.Listing // as it was made
}

func (h *Handle) unpackLocked() (string, error) {
	ctx := context.Background()
	if h.unpacked.path != "" && h.unpacked.listing.Unchanged(ctx) == nil {
		return h.unpacked.path, nil
	}
	h.removeUnpackedLocked()
	unpack := func(path string) error {
		err := h.unpack(ctx, path, tree.Layout{ReadOnly: true, ModTime: blobs.Backdated()})
		if err == nil {
			h.unpacked.listing, err = tree.Scan(ctx, h.dir.fs, path)
		}
		return err
	}
	path, err := h.dir.session.MakeTemp(unpack)
	space := &spaceMaker{dir: h.dir, ctx: ctx, patience: briefly}
	for vfs.IsFull(err) && space.grow(h.entry.Size, err) {
		path, err = h.dir.session.MakeTemp(unpack)
	}
	h.unpacked.path = path
	return path, err
}

func (h *Handle) removeUnpackedLocked() {
	if h.unpacked.path != "" {
		h.dir.session.RemoveTemp(h.unpacked.path)
		h.unpacked = unpacked{}
	}
}
