package derived

import (
	"context"
	"errors"
	"io"
	"sync"
	"sync/atomic"

	"github.com/larder/larder/derived/internal/blobs"
	"github.com/larder/larder/derived/internal/catalog"
	"github.com/larder/larder/derived/internal/platform"
	"github.com/larder/larder/internal/verify"
)

// A Handle is a lease on an object: no process evicts the object until the handle or its Cache is
// closed, or the process ends. It holds a file descriptor only from its first Read to its last,
// so a program can keep thousands.
//
// While the cache cannot be written, a new handle holds the object's file open instead. The object
// may then be evicted, but the handle and its path keep working. Such handles take at most a quarter
// of the process's descriptors, and those beyond that do without.
//
// Its methods are safe for concurrent use, but all Reads share one position.
type Handle struct {
	Object // as it was when the handle was made

	dir     *directory
	entry   *catalog.Entry // never changes
	private *privateHold   // nil if the handle has a lease
	suspect bool           // at the look-up, the file had changed since it was last known to be right

	mu         sync.Mutex
	closed     bool
	justProbed bool // the next Path need not look at the file
	stream     stream
	stamp      platform.Stamp // of the file, when this handle last knew it to be right
	unpacked   unpacked
}

// newHandle returns a handle that takes over one count of e's lease.
func newHandle(d *directory, e *catalog.Entry) *Handle {
	return &Handle{Object: objectOf(&e.Record), dir: d, entry: e, stamp: platform.Stamp(e.Blob.Stamp)}
}

// clone returns another handle on the object of h, which must be open.
func (h *Handle) clone() *Handle {
	if h.private != nil {
		h.private.retain()
	} else {
		h.dir.catalog.Handles.Add(h.entry.ID)
	}
	other := newHandle(h.dir, h.entry)
	other.suspect, other.private = h.suspect, h.private
	return other
}

func (h *Handle) usableLocked() error {
	if h.closed || h.dir == nil || h.dir.life.ended() {
		return ErrClosed
	}
	return nil
}

// fail wraps an error for the user, and drops the object if that is what the error calls for.
func (h *Handle) fail(op string, err error) error {
	if err == nil {
		return nil
	}
	if h.dir == nil {
		return wrap(op, "", err)
	}
	h.dir.dropIfDamaged(h.entry, err)
	return wrap(op, h.entry.Name, h.dir.life.orClosed(err))
}

// verified reads all the content of a handle that nobody else has yet. It returns h if the content
// is right, and otherwise closes it.
func (h *Handle) verified(ctx context.Context) (*Handle, error) {
	stamp, err := h.dir.verify(ctx, io.Discard, h.entry, blobOf(h.entry).ByChecksum())
	if err != nil {
		h.dir.dropIfDamaged(h.entry, err)
		h.release()
		return nil, err
	}
	h.stamp = stamp
	return h, nil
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

func (h *Handle) read(p []byte) (int, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if err := h.usableLocked(); err != nil {
		return 0, err
	}
	if h.stream.reader == nil {
		r, err := h.dir.blobs.Open(blobOf(h.entry))
		if err != nil {
			return 0, err
		}
		h.stream = stream{reader: r, left: h.entry.Size, open: true}
	}
	return h.stream.read(p)
}

// A stream is a handle's position in the content. It closes the file as soon as it can.
type stream struct {
	reader *blobs.Reader // nil until the first Read
	left   int64         // bytes not yet returned
	open   bool
}

func (s *stream) read(p []byte) (int, error) {
	n, err := s.reader.Read(p)
	s.left -= int64(n)
	// The reader takes in the last bytes early, to verify them.
	if err != nil || s.left < verify.Tail {
		s.close()
	}
	return n, err
}

func (s *stream) close() {
	if s.open {
		_ = s.reader.Close() // it was only read
		s.open = false
	}
}

// Close ends the lease. It may be called again, and after the Cache's Close. It returns nil:
// a lease that cannot be ended now is logged, and ends later.
func (h *Handle) Close() error {
	h.release()
	return nil
}

func (h *Handle) release() {
	h.mu.Lock()
	wasOpen := !h.closed && h.dir != nil
	h.closed = true
	h.stream.close()
	h.removeUnpackedLocked()
	h.mu.Unlock()
	switch {
	case !wasOpen:
	case h.private != nil:
		h.private.release()
	default:
		h.dir.release(h.entry)
	}
}

// release takes away one handle's count of a lease, and ends the lease with the last. If that
// cannot be written now, the next commit does it.
func (d *directory) release(e *catalog.Entry) {
	id := e.ID
	if d.life.ended() || !d.catalog.Handles.Drop(id) { // Close ends all the leases that it finds
		return
	}
	release := func(v *catalog.Visit) error { return v.Release(e) }
	if d.updater.visit(release) {
		return
	}
	err := d.updateBriefly(func(tx *catalog.Tx) error {
		tx.Leases.Release(id)
		return nil
	})
	if err != nil && !d.life.ended() {
		if !d.updater.visitAnyway(release) {
			d.updater.pending.addRelease(id)
		}
		d.warn(warnUnrecorded, err)
	}
}

// A privateHold keeps content that has no lease in the catalog: a pinned file, or the result of a
// build that the cache has not kept. All handles on the content share it.
type privateHold struct {
	handles atomic.Int64
	free    func()
	value   *loadedValue // a [Typed] result, which has no file
}

// newPrivateHold returns a hold for one handle, which calls free after the last.
func newPrivateHold(free func()) *privateHold {
	p := &privateHold{free: free}
	p.retain()
	return p
}

func (p *privateHold) retain() { p.handles.Add(1) }

func (p *privateHold) release() {
	if p.handles.Add(-1) == 0 {
		p.free()
	}
}
