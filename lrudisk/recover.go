package lrudisk

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/larder/larder/lrudisk/internal/cachedir"
	"github.com/larder/larder/lrudisk/internal/index"
	"github.com/larder/larder/lrudisk/internal/journal"
)

// recoverCache brings the files and the journal into agreement, and opens the journal.
func recoverCache(c *Cache, state *journal.State) error {
	if err := recoverEntries(c.store, state); err != nil {
		return err
	}
	if c.opts.ReadOnly {
		if state.Header == journal.HeaderOther { // it can never fill again, so this is a mistake
			c.dir.Warn("the read-only cache is empty, as its options are not the directory's", fmt.Errorf(
				"the directory has AppVersion %d and ValueCount %d, and Options has %d and %d",
				state.AppVersion, state.ValueCount, c.opts.AppVersion, c.opts.ValueCount))
		}
		return nil
	}
	if err := openJournal(c, state); err != nil {
		return err
	}
	c.store.warnUnrenamed(c.store.finishCommits())
	c.journal.Warn(c.writeJournal(c.opts.Sync && c.opts.Pack && len(state.Unfinished) > 0)) // as after a commit
	if !c.opts.Pack {
		return nil
	}
	if c.journal.IsOpen() {
		if err := newConverter(c, state.Index).packFiles(); err != nil {
			return err
		}
	}
	c.store.segments.Resume()
	return nil
}

func recoverEntries(s *store, state *journal.State) (err error) {
	var lastVersion uint64
	switch {
	case state.Packed:
		lastVersion, err = restore(s, state)
	case s.opts.Pack && !s.opts.ReadOnly:
		err = s.segments.DeleteAll()
	}
	if err != nil {
		return err
	}
	x := state.Index
	for _, u := range state.Unfinished {
		if err := recoverEdit(s, x.Key(u.ID), u); err != nil {
			return err
		}
	}
	if s.opts.TTL > 0 && dateByFiles(s.dir, x) {
		state.Irregular = true // so that the next Open need not look at the files
	}
	s.table.start(lastVersion)
	return nil
}

func openJournal(c *Cache, state *journal.State) error {
	switch {
	case state.Header != journal.HeaderOurs:
		if state.ValueCount > c.opts.ValueCount {
			// The sweeper would not know these files for the cache's own.
			err := c.dir.EachFile(state.ValueCount, func(path string, _ cachedir.Name) error { return c.dir.Remove(path) })
			c.dir.WarnUndeleted(err)
		}
		err := c.rebuilder.rebuild()
		if err == nil && c.opts.Pack && state.Header == journal.HeaderOther {
			err = c.journal.Sync() // or a power loss could leave the old journal to name new records
		}
		return err
	case state.Packed != c.opts.Pack:
		return newConverter(c, state.Index).changeFormat()
	case state.Irregular:
		// On a full disk the entries can still be read and evicted, and each
		// edit tries the rebuild again.
		c.rebuilder.warn(c.rebuilder.rebuild())
		return nil
	}
	return c.journal.Open()
}

// recoverEdit ends an edit that the journal leaves open: forward if its commit
// is whole on disk, back if the values before it are, and else by dropping the
// entry. It fails rather than drop an entry whose files it cannot read.
func recoverEdit(s *store, key string, u journal.Unfinished) error {
	if u.New != nil {
		drafts, whole, err := locate(s, key, u.New, true)
		if whole {
			s.table.rollForward(key, &pendingCommit{*u.New, drafts})
			s.table.discard(key, u.Old)
		}
		if whole || err != nil {
			return err
		}
	}
	if u.Old != nil && (u.New == nil || distinguishable(u.Old.Values, u.New.Values)) {
		_, whole, err := locate(s, key, u.Old, false)
		if whole && !u.Settled {
			s.table.rollBack(key, u.Old)
			s.table.discard(key, u.New)
		}
		if whole || err != nil {
			return err
		}
	}
	if u.Expected {
		s.dir.Warn("dropped an entry whose files do not match the journal's last line", wrap("open", key, ErrCorrupt))
	}
	s.table.discard(key, u.Old)
	s.dir.WarnUndeleted(s.deleteFiles(key, s.table.remove(key)))
	return nil
}

// distinguishable reports whether the old files can be told from the new ones
// that may have replaced them. A length alone cannot do that.
func distinguishable(before, after []index.Value) bool {
	for i, v := range after {
		if v.Summed() && !before[i].Summed() {
			return false
		}
	}
	return true
}

// locate reports whether each of c's values is on disk, and which of them are
// still in their draft files, if that is allowed.
func locate(s *store, key string, c *index.Contents, allowDrafts bool) (drafts []int, whole bool, err error) {
	for i, v := range c.Values {
		if v.Packed() {
			if data, err := s.readPacked(c, i); err != nil || !matches(data, v) {
				return nil, false, err
			}
			continue
		}
		found := false
		// The draft comes first, because checksums alone may not tell it from
		// the old file: values that end in their own CRC all have the same one.
		if allowDrafts && v.Summed() {
			found, err = fileHolds(s.dir.FS, s.dir.DraftFile(key, i), v)
		}
		if found {
			drafts = append(drafts, i)
		} else if err == nil {
			found, err = fileHolds(s.dir.FS, s.dir.ValueFile(key, i), v)
		}
		if !found {
			return nil, false, err
		}
	}
	return drafts, true, nil
}

// dateByFiles gives the entries that have no commit time, as Java's have not, that
// of their newest file. It reports whether there were any.
func dateByFiles(dir *cachedir.Dir, x *index.Index) (changed bool) {
	now := time.Now().UnixNano()
	for id := range x.Range(0, x.End()) {
		c := x.Contents(id)
		if c.Committed != 0 {
			continue
		}
		for i := range c.Values {
			info, err := dir.FS.Stat(dir.ValueFile(x.Key(id), i))
			if err == nil {
				c.Committed = max(c.Committed, min(nanosOf(info.ModTime()), now))
			} else if !errors.Is(err, fs.ErrNotExist) {
				c.Committed = now
			}
		}
		c.Committed = cmp.Or(c.Committed, 1) // with no files, it has expired long ago
		x.SetContents(id, c)
		changed = true
	}
	return changed
}
