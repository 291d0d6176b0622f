package lrudisk

import (
	"errors"
	"hash/maphash"
	"io/fs"
	"slices"
	"sync"

	"github.com/larder/larder/lrudisk/internal/cachedir"
	"github.com/larder/larder/lrudisk/internal/index"
	"github.com/larder/larder/lrudisk/internal/journal"
	"github.com/larder/larder/lrudisk/internal/segment"
)

// keyLocks keep a key's files in step with its entry. A key's lock is held
// shared to open its files, and exclusive to rename or delete them or to start
// an edit.
type keyLocks struct {
	seed    maphash.Seed
	stripes [256]sync.RWMutex
}

func (l *keyLocks) of(key string) *sync.RWMutex {
	return &l.stripes[uint8(maphash.String(l.seed, key))]
}

// A store renames and deletes the entries' files as the table changes, under their
// keys' locks.
type store struct {
	opts     *Options
	dir      *cachedir.Dir
	table    *table
	journal  *journal.Writer
	segments *segment.Store
	locks    *keyLocks
	sweeper  *sweeper
}

// path returns the file that holds value i of key, given the key's pending commit or nil.
func (s *store) path(key string, pending *pendingCommit, i int) string {
	if pending != nil && slices.Contains(pending.drafts, i) {
		return s.dir.DraftFile(key, i)
	}
	return s.dir.ValueFile(key, i)
}

// readPacked returns packed value i of a live commit, and does not verify it. It is for
// Open, where nothing can free the commit meanwhile.
func (s *store) readPacked(c *index.Contents, i int) ([]byte, error) {
	seg := s.segments.Pin(c.Extent.Segment)
	defer seg.Unpin()
	return seg.Clone(c.Offset(i), c.Values[i].Size())
}

// remove calls take, which is one of the table's ways to remove key's entry, and
// deletes the files of the entry that it returns, if any. The journal is written
// first: a crash then leaves orphans to sweep, rather than an entry that counts
// toward the size but has no files.
func (s *store) remove(key string, take func(key string) *entry) (*entry, error) {
	lock := s.locks.of(key)
	lock.Lock()
	e := take(key)
	if e == nil {
		lock.Unlock()
		return nil, nil
	}
	unwritten := s.journal.Flush() // delete even so: on a full disk, that makes room
	err := s.deleteFiles(key, e)
	lock.Unlock()
	s.journal.Warn(unwritten)
	return e, err
}

// deleteFiles deletes the files of an entry that has been removed. It needs the
// key's lock.
func (s *store) deleteFiles(key string, e *entry) error {
	if e == nil {
		return nil
	}
	paths := make([]string, 0, 4)
	for i, v := range e.Values {
		if !v.Packed() {
			paths = append(paths, s.dir.ValueFile(key, i))
		}
		if hasSumsFile(v) {
			paths = append(paths, s.dir.SumsFile(key, i))
		}
	}
	if e.pending != nil {
		for _, i := range e.pending.drafts {
			paths = append(paths, s.dir.DraftFile(key, i))
		}
	}
	return s.sweeper.delete(paths, s.opts.cost(e.Values))
}

// deleteReplaced deletes the files of old values that no file of the new ones has
// replaced. It needs the key's lock.
func (s *store) deleteReplaced(key string, old, values []index.Value) error {
	var paths []string
	for i, v := range old {
		if !v.Packed() && values[i].Packed() {
			paths = append(paths, s.dir.ValueFile(key, i))
		}
		if hasSumsFile(v) && v != values[i] {
			paths = append(paths, s.dir.SumsFile(key, i))
		}
	}
	return s.sweeper.delete(paths, s.opts.cost(old))
}

func (s *store) writeFile(path string, data []byte, sync bool) error {
	f, err := s.dir.Create(path)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	if err == nil && sync {
		err = f.Sync()
	}
	return errors.Join(err, f.Close())
}

func (s *store) expire(key string) {
	_, err := s.remove(key, s.table.expire)
	s.dir.WarnUndeleted(err)
}

// drop removes an entry that cause shows to be damaged or missing a file,
// unless a later commit has replaced it.
func (s *store) drop(key string, version uint64, cause error) {
	dropped, err := s.remove(key, func(key string) *entry { return s.table.drop(key, version) })
	switch {
	case dropped == nil:
	case errors.Is(cause, ErrCorrupt):
		s.dir.Warn("dropped a damaged entry", wrap("read", key, cause))
	default:
		s.dir.Warn("dropped an entry whose file is missing", cause)
	}
	s.dir.WarnUndeleted(err)
}

// dropIfMissing drops key's entry if one of its files is known to be missing.
func (s *store) dropIfMissing(key string) {
	lock := s.locks.of(key)
	lock.RLock()
	e := s.table.peek(key)
	var err error
	if e.Extent.Segment != 0 {
		_, err = s.dir.FS.Stat(s.dir.SegmentFile(e.Extent.Segment))
	}
	for i := 0; i < len(e.Values) && err == nil; i++ {
		if !e.Values[i].Packed() {
			_, err = s.dir.FS.Stat(s.path(key, e.pending, i))
		}
	}
	lock.RUnlock()
	// A compaction may have moved the entry, and deleted the segment that it had.
	if errors.Is(err, fs.ErrNotExist) && s.table.peek(key).Extent == e.Extent {
		s.drop(key, e.Version, err)
	}
}

// renameNext puts the first of p's remaining drafts in its place. It needs the
// key's lock.
func (s *store) renameNext(key string, p *pendingCommit) error {
	i := p.drafts[0]
	err := s.dir.FS.Rename(s.dir.DraftFile(key, i), s.dir.ValueFile(key, i))
	if err == nil {
		p.drafts = p.drafts[1:]
	}
	return err
}

// finishCommit renames the drafts of key's pending commit, if it has one, and
// ends it. It needs the key's lock.
func (s *store) finishCommit(key string) (err error) {
	p := s.table.pendingCommit(key)
	if p == nil {
		return nil
	}
	mustSync := s.opts.Sync && p.HasFiles()
	for err == nil && len(p.drafts) > 0 {
		err = s.renameNext(key, p)
	}
	if err == nil && mustSync {
		err = s.dir.Sync() // the end of the commit must not reach the disk before the renames
	}
	switch {
	case err == nil:
		s.table.endCommit(key)
	case errors.Is(err, fs.ErrNotExist):
		err = s.deleteFiles(key, s.table.drop(key, p.Version))
	}
	return err
}

// finishCommits tries again the commits whose renames have failed.
func (s *store) finishCommits() (err error) {
	for _, key := range s.table.pendingKeys() {
		if err := s.dir.CheckOwned(); err != nil {
			return err
		}
		lock := s.locks.of(key)
		lock.Lock()
		err = errors.Join(err, s.finishCommit(key))
		lock.Unlock()
	}
	return err
}

func (s *store) warnUnrenamed(err error) {
	s.dir.Warn("cannot put a committed value in its place", err)
}
