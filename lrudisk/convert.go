package lrudisk

import (
	"errors"
	"io/fs"
	"time"

	"github.com/larder/larder/lrudisk/internal/index"
)

// Turning Pack on or off copies the small values to their new places while Open
// has the index to itself. The old journal does not name the copies, and the new
// one does not name the originals, so the journal's replacement is the one commit
// point, and the sweeper deletes whichever side loses.

// convert leaves the directory as it was if it fails, but for orphans.
func convert(c *Cache, x *index.Index) error {
	err := c.store.finishCommits()
	switch {
	case err != nil:
	case c.opts.Pack:
		c.store.dateByFiles(x)
		err = c.store.packFiles(x)
	default:
		err = c.store.unpack(x)
	}
	if err == nil {
		err = c.rebuilder.rebuild()
	}
	if err != nil {
		return err
	}
	return c.journal.Sync() // before the originals are swept
}

// dateByFiles gives the entries that have no commit time, as Java's have not, that
// of their newest file. It reports whether there were any.
func (s *store) dateByFiles(x *index.Index) (changed bool) {
	now := time.Now().UnixNano()
	for id := range x.OldestFirst() {
		c := x.Contents(id)
		if c.Committed != 0 {
			continue
		}
		c.Committed = 1 // a missing file makes it expire
		for i := range c.Values {
			if info, err := s.dir.FS.Stat(s.dir.ValueFile(x.Key(id), i)); err == nil {
				c.Committed = max(c.Committed, min(nanosOf(info.ModTime()), now))
			} else if !errors.Is(err, fs.ErrNotExist) {
				c.Committed = now
			}
		}
		x.SetContents(id, c)
		changed = true
	}
	return changed
}

// packFiles copies small values into segments. One that cannot be read or copied
// stays in its file, where it does no harm.
func (s *store) packFiles(x *index.Index) error {
	for id := range x.OldestFirst() {
		c := x.Contents(id).Clone(nil)
		var extent []byte
		anyPacked := false
		for i, v := range c.Values {
			if v.Size() > index.MaxPackedSize {
				continue
			}
			data, err := readSmallFile(s.dir.FS, s.dir.ValueFile(x.Key(id), i), index.MaxPackedSize)
			if err == nil && matches(data, v) {
				c.Values[i] = index.Packed(int32(len(data)), index.ExtendSum(0, data))
				extent, anyPacked = append(extent, data...), true
			}
		}
		if !anyPacked {
			continue
		}
		var err error
		c.Extent, err = s.segments.AppendSurvivors(extent)
		if err != nil {
			s.dir.Warn("cannot pack the values that have files", err)
			break
		}
		x.SetContents(id, c)
	}
	return s.segments.SyncSurvivors()
}

// unpack gives each packed value a file. It does not verify them: their checksums
// stay the same.
func (s *store) unpack(x *index.Index) error {
	for id := range x.OldestFirst() {
		old := x.Contents(id).Clone(nil)
		c := old.Clone(nil)
		for i, v := range old.Values {
			if !v.Packed() {
				continue
			}
			seg := s.segments.Pin(old.Extent.Segment)
			data, err := seg.Clone(old.Offset(i), v.Size())
			seg.Unpin()
			if err == nil {
				err = s.writeFile(s.dir.ValueFile(x.Key(id), i), data, s.opts.Sync)
			}
			if err != nil {
				return err
			}
			c.Values[i] = index.Summed(int32(v.Size()), v.Sum())
		}
		c.Extent = index.Extent{}
		x.SetContents(id, c)
	}
	s.segments.Close()
	return s.dir.Sync()
}
