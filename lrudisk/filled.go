package lrudisk

import (
	"math"
	"sync/atomic"

	"github.com/larder/larder/lrudisk/internal/index"
)

// A filled is the result of a fill, which its callers share. Snapshots read it in
// place of the entry if the cache has not kept that.
type filled struct {
	contents index.Contents
	spools   []*spool
	kept     bool
	refs     atomic.Int32
}

func (f *filled) retain() *filled {
	if f != nil {
		f.refs.Add(1)
	}
	return f
}

func (f *filled) release() {
	if f != nil && f.refs.Add(-1) == 0 {
		for _, s := range f.spools {
			s.close()
		}
	}
}

// commit stores the result as key's entry. The spools stay readable either way.
func (f *filled) commit(c *Cache, key string, detached func() bool) error {
	defer func() {
		for _, s := range f.spools {
			s.unlink()
		}
	}()
	return oneShot(c, key, detached, func(e *edit) {
		e.setExpires(f.contents.Expires)
		for i, s := range f.spools {
			switch {
			case e.fault != nil:
			case s.digest.Size > index.MaxValueSize:
				e.fail(errValueTooLarge)
			case s.fault != nil:
				e.fail(s.fault)
			case s.file == nil:
				e.write(e.restart(i), s.rest)
			default:
				e.takeFile(i, s.path, s.digest)
			}
		}
	})
}

// snapshot turns one caller's reference to f into a snapshot: of the entry if the cache
// has one, and else of f.
func (f *filled) snapshot(c *Cache, key string) *Snapshot {
	if f.kept {
		s, err := snapshotOrMiss(c, key, forRecheck)
		if err == nil {
			f.release()
			return s
		}
	}
	s := &Snapshot{cache: c, key: key, commit: f.contents, unkept: f}
	s.hold()
	s.commit.Version = math.MaxUint64 // which no entry has, so Snapshot.Edit fails with ErrStale
	return s
}
