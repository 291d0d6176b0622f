package lrudisk

import (
	"math"
	"sync/atomic"

	"github.com/larder/larder/lrudisk/internal/index"
)

// A filled is the result of a fill, which its callers share. Snapshots read it in
// place of the entry if the cache has not kept that. A nil one means that there
// was an entry, and so no fill.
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

// snapshot gives one caller its snapshot, for which it uses up that caller's
// reference. It fails with ErrNotFound only if f is nil.
func (f *filled) snapshot(c *Cache, key string) (*Snapshot, error) {
	if f == nil || f.kept {
		s, err := snapshotOrMiss(c, key, forRecheck)
		if f == nil || err == nil {
			f.release()
			return s, err
		}
	}
	const noVersion = math.MaxUint64 // so Snapshot.Edit fails with ErrStale
	s := allocSnapshot(c, key, entry{Contents: f.contents, version: noVersion}, false)
	s.unkept = f
	return s, nil
}
