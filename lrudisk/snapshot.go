package lrudisk

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/lrudisk/internal/index"
	"github.com/larder/larder/lrudisk/internal/segment"
)

// A Snapshot is an entry as [Cache.Get] found it. Its files are open, so later
// commits, removals and evictions do not affect it, nor does closing the
// cache. Close it when done: until then, or until the garbage collector finds it
// unreachable, it keeps the disk space of its values.
//
// The methods of a Snapshot are safe for concurrent use. Each stream that they
// return has one user at a time.
type Snapshot struct {
	// A caller that only calls Bytes and Close keeps its Snapshot on the stack, which
	// halves what a hit of 200 bytes allocates. So nothing on that path may store a pointer to a
	// Snapshot or into it, or use an atomic.Pointer in it.

	cache  *Cache
	key    string
	commit index.Contents // lacks its Values if few has them; see values
	few    [2]index.Value
	count  int // of the values
	closed atomic.Bool

	// Each value is in one of these.
	files   []vfs.Reader     // by value
	segment *segment.Segment // pinned
	unkept  *filled          // retained

	streams    atomic.Pointer[streams] // made at first use
	makeCopies sync.Once
	hasCopies  atomic.Bool // copies has been set
	copies     *fileCopies
}

// Get returns a snapshot of key's entry and makes it the most recently used.
// It fails with [ErrNotFound] if there is no entry. An entry that has expired, or
// one of whose files is missing or has the wrong length, is removed and misses.
func (c *Cache) Get(key string) (*Snapshot, error) { return new(Snapshot).get(c, key) }

// Reader returns the stream of value i, the same one at each call. If the
// value is damaged, the stream fails with [ErrCorrupt] in place of its last
// bytes, so only a caller who stops early can get bad data without an error.
func (s *Snapshot) Reader(i int) io.Reader {
	if err := s.cache.opts.checkIndex(i); err != nil {
		return failedReader{wrap("read", s.key, err)}
	}
	if s.streams.Load() == nil {
		s.streams.CompareAndSwap(nil, newStreams(s))
	}
	return &s.streams.Load().all[i]
}

// ReadSeeker returns a new reader of value i, such as [net/http.ServeContent]
// needs. It gives only verified bytes, wherever it starts: a read that meets
// damage fails with [ErrCorrupt]. It verifies in blocks of 64 KiB, so a small range
// of a large value costs a small read. A value that Java wrote has no checksums, so
// only its length is checked.
func (s *Snapshot) ReadSeeker(i int) io.ReadSeeker {
	if err := s.cache.opts.checkIndex(i); err != nil {
		return failedReader{wrap("read", s.key, err)}
	}
	return &seeker{snapshot: s, i: i}
}

// Bytes returns the whole of value i in a new slice, or [ErrCorrupt]. It does
// not move the value's Reader.
func (s *Snapshot) Bytes(i int) ([]byte, error) {
	if err := s.cache.opts.checkIndex(i); err != nil {
		return nil, wrap("read", s.key, err)
	}
	data, err := s.readAll(i)
	return data, wrap("read", s.key, err)
}

// File returns an open file of value i, for sendfile or for code that needs one.
// What is read from it is not checked against the checksum; see
// [Snapshot.ReadSeeker]. [Snapshot.Close] closes it.
//
// For a packed value it makes a temporary, verified copy. It returns nil if that fails,
// which is logged, or if there is no such value, and may after Close.
func (s *Snapshot) File(i int) *os.File {
	if s.cache.opts.checkIndex(i) != nil {
		return nil
	}
	if s.unkept == nil && !s.values()[i].Packed() {
		return s.files[i].OS()
	}
	s.makeCopies.Do(func() {
		s.copies = &fileCopies{copies: make(map[int]fileCopy)}
		s.hasCopies.Store(true)
	})
	f, err := s.copies.of(s, i)
	if !errors.Is(err, ErrClosed) && !errors.Is(err, ErrCorrupt) { // damage has been logged
		s.cache.dir.Warn("cannot copy a value to a file", err)
	}
	return f
}

// Committed returns the time of the entry's last commit, even if that one kept every
// value. For an entry that Java or an earlier release wrote, it is when its newest file
// was modified, and is known only until Close.
func (s *Snapshot) Committed() time.Time {
	committed := s.commit.Committed
	for i := 0; s.commit.Committed == 0 && i < len(s.files); i++ {
		if info, err := s.files[i].OS().Stat(); err == nil {
			committed = max(committed, nanosOf(info.ModTime()))
		}
	}
	return timeOf(committed)
}

// Expires returns when the entry expires, by [Editor.SetExpires] or else by
// [Options.TTL], or the zero time if it does not. The snapshot stays readable.
func (s *Snapshot) Expires() time.Time { return timeOf(s.cache.opts.expiry(&s.commit)) }

// Size returns the length of value i, or -1 if there is no such value.
func (s *Snapshot) Size(i int) int64 {
	if s.cache.opts.checkIndex(i) != nil {
		return -1
	}
	return s.size(i)
}

// Edit is [Cache.Edit], but fails with [ErrStale] if the entry has been
// committed, removed, evicted or has expired since the snapshot was taken. That makes a safe
// read-modify-write. It works after Close too.
func (s *Snapshot) Edit() (*Editor, error) {
	return newEditor(s.cache, s.key, editOptions{ifVersion: new(s.commit.Version)})
}

// Close closes the snapshot's files. Later calls do nothing.
func (s *Snapshot) Close() (err error) {
	if s.closed.Swap(true) {
		return nil
	}
	if s.segment != nil {
		s.segment.Unpin()
	}
	s.unkept.release()
	if s.hasCopies.Load() {
		s.copies.close()
	}
	for i := range s.files {
		// The caller may have closed what File returned.
		closeErr := s.files[i].Close()
		if closeErr != nil && !errors.Is(closeErr, fs.ErrClosed) {
			err = closeErr
		}
	}
	return wrap("close", s.key, err)
}

type failedReader struct{ err error }

func (r failedReader) Seek(int64, int) (int64, error) { return 0, r.err }
func (r failedReader) Read([]byte) (int, error)       { return 0, r.err }
