package derived

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"sync"
	"time"

	"github.com/larder/larder/derived/internal/platform"
	"github.com/larder/larder/derived/internal/tree"
	"github.com/larder/larder/internal/vfs"
)

// A Handle is a lease on an object: no process evicts the object until the handle or its Cache is
// closed, or the process ends. It holds a file descriptor only from its first Read to its last,
// so a program can keep thousands.
//
// Its methods are safe for concurrent use, but all Reads share one position.
type Handle struct {
	Object // as it was when the handle was made

	c       *Cache
	content content

	mu       sync.Mutex
	closed   bool
	file     *plainFile // what reader reads, until its end
	reader   *verifier
	stamp    platform.Stamp // of the blob, when Path last found it sound
	unpacked string         // Path's copy of a tree or of compressed content
	listing  *tree.Listing  // of unpacked, when it was made
}

func newHandle(c *Cache, x content) *Handle {
	return &Handle{Object: x.object(), c: c, content: x, stamp: x.blob.stamp}
}

func (h *Handle) usableLocked() error {
	if h.closed || h.c == nil || h.c.isClosed() {
		return ErrClosed
	}
	return nil
}

// fail wraps an error for the user, and drops the object if that is what the error calls for.
func (h *Handle) fail(op string, err error) error {
	if err == nil {
		return nil
	}
	if h.c == nil {
		return wrap(op, "", err)
	}
	h.c.condemn(h.content, err)
	return wrap(op, h.content.Name, h.c.orClosed(err))
}

// Read reads the content, which for a tree is a tar archive. If the content is damaged, Read
// returns [ErrCorrupt] in place of the last bytes, so whoever reads to the end cannot miss it.
// What comes before the end has not been verified yet.
func (h *Handle) Read(p []byte) (int, error) {
	n, err := h.read(p)
	if errors.Is(err, io.EOF) {
		return n, io.EOF
	}
	return n, h.fail("read", err)
}

func (h *Handle) read(p []byte) (n int, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if err := h.usableLocked(); err != nil {
		return 0, err
	}
	if h.reader == nil {
		if h.file, err = h.c.openLeased(h.content); err != nil {
			return 0, err
		}
		h.reader = newVerifier(h.content, h.file)
	}
	n, err = h.reader.Read(p)
	if h.reader.err != nil {
		h.closeFileLocked()
	}
	return n, err
}

func (h *Handle) closeFileLocked() {
	if h.file != nil {
		_ = h.file.Close() // it was only read
		h.file = nil
	}
}

// Path returns the absolute path of a read-only file or tree with the content, which is there until
// the lease ends. The path has no extension, and the caller must not change or move what it names.
//
// A [Complete] file is the cache's own. Path reads it to verify it only if its size, times or
// identity have changed, or the machine has restarted, since it was last known to be right; else
// it costs one system call. The file is executable if the object's Mode is. Compressed content and
// trees are unpacked and verified into a temporary copy for this handle, outside the limits.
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
	if h.content.storage == Compressed || h.content.Mode.IsDir() {
		return h.unpackLocked()
	}
	path := h.c.filePath(h.content.file)
	info, err := h.c.fs.Lstat(path)
	if errors.Is(err, fs.ErrNotExist) || err == nil && !info.Mode().IsRegular() {
		return "", errAltered
	} else if err != nil {
		return "", err
	}
	if isExecutable(h.content.Mode) && !isExecutable(info.Mode()) && platform.HasExecuteBits {
		// The file was first saved for an object that is not a program.
		if err := h.c.chmod(path, info.Mode()|info.Mode()&0o444>>2); err != nil {
			return "", err
		}
	} else if platform.StampOf(info) == h.stamp {
		return path, nil
	}
	h.stamp, err = h.c.check(context.Background(), io.Discard, h.content)
	return path, err
}

func (c *Cache) chmod(path string, mode fs.FileMode) error {
	f, err := vfs.Open(c.fs, path)
	if err != nil {
		return err
	}
	return errors.Join(f.Chmod(mode), f.Close())
}

func (h *Handle) unpackLocked() (path string, err error) {
	c, ctx := h.c, context.Background()
	if h.unpacked != "" && h.listing.Unchanged(ctx) == nil {
		return h.unpacked, nil
	}
	h.removeUnpackedLocked()
	path = c.session.newTemp()
	// A time in the past makes any later write show, as for a blob.
	err = c.unpack(ctx, h.content, path, tree.Layout{ReadOnly: true, ModTime: time.Now().Add(-stampMargin)})
	if err == nil {
		h.listing, err = tree.Scan(ctx, c.fs, path)
	}
	if err != nil {
		c.removeTemp(path)
		return "", err
	}
	h.unpacked = path
	return path, nil
}

func (h *Handle) removeUnpackedLocked() {
	if h.unpacked != "" {
		h.c.removeTemp(h.unpacked)
		h.unpacked = ""
	}
}

// Close ends the lease. It may be called again, and after the Cache's Close. It returns nil:
// a lease that cannot be ended now is logged, and ends with the Cache.
func (h *Handle) Close() error {
	h.release()
	return nil
}

func (h *Handle) release() {
	h.mu.Lock()
	wasOpen := !h.closed && h.c != nil
	h.closed = true
	h.closeFileLocked()
	h.removeUnpackedLocked()
	h.mu.Unlock()
	if wasOpen {
		h.c.unlease(h.content.ID)
	}
}
