package lrudisk

import (
	"errors"
	"fmt"
	"io"
	"io/fs"

	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/lrudisk/internal/index"
	"github.com/larder/larder/lrudisk/internal/journal"
)

// recoverEdit ends an edit that the journal leaves open: forward if its commit
// is whole on disk, back if the values before it are, and else by dropping the
// entry. It fails rather than drop an entry whose files it cannot read.
func (s *store) recoverEdit(key string, u journal.Unfinished) error {
	if u.New != nil {
		drafts, whole, err := s.locate(key, u.New, true)
		if whole {
			s.table.rollForward(key, &pendingCommit{*u.New, drafts})
		}
		if whole || err != nil {
			return err
		}
	}
	if u.Old != nil && (u.New == nil || distinguishable(u.Old.Values, u.New.Values)) {
		_, whole, err := s.locate(key, u.Old, false)
		if whole && !u.Unterminated {
			s.table.rollBack(key, u.Old)
		}
		if whole || err != nil {
			return err
		}
	}
	if u.Unterminated {
		s.dir.Warn("dropped an entry whose files do not match the journal's last line", wrap("open", key, ErrCorrupt))
	}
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
func (s *store) locate(key string, c *index.Contents, allowDrafts bool) (drafts []int, whole bool, err error) {
	for i, v := range c.Values {
		if v.Packed() {
			if found, err := s.segmentHolds(c, i); !found {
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

// segmentHolds is fileHolds for packed value i of c.
func (s *store) segmentHolds(c *index.Contents, i int) (bool, error) {
	f, err := vfs.Open(s.dir.FS, s.dir.SegmentFile(c.Extent.Segment))
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	defer func() { _ = f.Close() }()
	data, err := io.ReadAll(io.NewSectionReader(f, c.Offset(i), c.Values[i].Size()))
	return err == nil && matches(data, c.Values[i]), err
}

// restoreSegments opens the segments, and drops the entries whose own have been
// deleted or cut short.
func (s *store) restoreSegments(x *index.Index) error {
	var lost []string
	if err := s.segments.Restore(x, func(id index.ID) { lost = append(lost, x.Key(id)) }); err != nil {
		return err
	}
	for _, key := range lost {
		s.dir.WarnUndeleted(s.deleteFiles(key, s.table.remove(key)))
	}
	if len(lost) > 0 {
		s.dir.Warn("dropped entries whose segment is missing or short", fmt.Errorf("%w: %d entries", ErrCorrupt, len(lost)))
	}
	return nil
}
