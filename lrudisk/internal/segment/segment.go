// Package segment keeps the commits of a packed cache in shared files.
//
//	err := store.Append(key, &contents, values)
//	s := store.Pin(contents.Extent.Segment)
//	data, err := s.Clone(contents.Offset(0), size)
//	s.Unpin()
//	store.Free(key, &contents)
//
// A segment holds a record of each commit, and its small values. The journal says
// which commits are live. Bytes are never overwritten, so a pinned segment shows the
// same values after they are freed and its file is deleted. The store counts the
// bytes of each segment that are live. It tells the cache which segments to compact,
// and gives up those in which none are left.
package segment

import (
	"errors"
	"io"
	"math/bits"
	"runtime"
	"sync/atomic"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/prefetch"
	"github.com/larder/larder/internal/vfs"
)

// mapsFiles is false where a large cache would use up the address space.
const mapsFiles = bits.UintSize == 64

var errUnreadable = errs.Because(errs.Corrupt, "a segment has been cut short or cannot be read")

// A Segment is one file, open for reading. It is safe for concurrent use.
type Segment struct {
	number  uint32
	size    int64
	gap     gap // as Load found it
	source  source
	pins    atomic.Int32 // one is the store's; the last closes source
	cleanup runtime.Cleanup

	state // guarded by Store.mu
}

type state struct {
	live     int64 // the bytes of the commits that have not been freed
	room     int64 // what is left to append to
	isOpen   bool  // it is being written
	isVictim bool  // it is being compacted
}

func (s *Segment) garbage() int64 { return s.size - s.live - s.room }
func (s *Segment) isDead() bool   { return s.live == 0 && !s.isOpen }
func (s *Segment) seal()          { s.isOpen, s.room = false, 0 }

// A source is a mapping or, where there can be none, an open file.
type source struct {
	data vfs.Mapping
	file vfs.File
}

func (s source) close() {
	if s.file != nil {
		_ = s.file.Close() // it was only read
	} else {
		_ = s.data.Close()
	}
}

// openSegment reads the first size bytes of f. It does not keep f.
func openSegment(fsys vfs.FS, f vfs.File, number uint32, size int64) (*Segment, error) {
	s := &Segment{number: number, size: size}
	err := errors.ErrUnsupported
	if mapsFiles && size > 0 {
		s.source.data, err = f.Map(int(size), false)
	}
	if err != nil {
		s.source.data = nil
		s.source.file, err = vfs.Open(fsys, f.Name())
	}
	if err != nil {
		return nil, err
	}
	s.pins.Store(1)
	// A snapshot that is never closed never unpins.
	s.cleanup = runtime.AddCleanup(s, source.close, s.source)
	return s, nil
}

// tryPin fails if the last pin has gone.
func (s *Segment) tryPin() bool {
	for {
		n := s.pins.Load()
		if n == 0 || s.pins.CompareAndSwap(n, n+1) {
			return n > 0
		}
	}
}

// Unpin undoes [Store.Pin]. A read that races with it succeeds, or fails with
// [errs.Closed].
func (s *Segment) Unpin() {
	if s.pins.Add(-1) == 0 {
		s.cleanup.Stop()
		s.source.close()
	}
}

// Prefetch starts loading bytes that are about to be read, beyond those that
// [Store.Prefetch] has.
func (s *Segment) Prefetch(offset, size int64) {
	if size > maxInline && s.source.data != nil {
		data := s.source.data[offset : offset+size]
		prefetch.Slice(data[maxInline:min(size, 2<<10)])
		prefetch.Slice(data[size-1:]) // which may be on another page
	}
}

// Read fills p from offset. It does not verify what it reads.
func (s *Segment) Read(p []byte, offset int64) error {
	if !s.tryPin() {
		return errs.Closed
	}
	defer s.Unpin()
	if s.source.file == nil {
		return unreadable(vfs.CopyMapped(p, s.source.data[offset:]))
	}
	_, err := s.source.file.ReadAt(p, offset)
	return unreadable(err)
}

// Clone is Read into a new slice.
func (s *Segment) Clone(offset, size int64) ([]byte, error) {
	if s.source.file != nil {
		p := make([]byte, size)
		return p, s.Read(p, offset)
	}
	if !s.tryPin() {
		return nil, errs.Closed
	}
	p, err := vfs.CloneMapped(s.source.data[offset : offset+size])
	s.Unpin()
	return p, unreadable(err)
}

func unreadable(err error) error {
	if err != nil && (errors.Is(err, vfs.ErrFault) || errors.Is(err, io.EOF)) {
		return errUnreadable
	}
	return err
}
