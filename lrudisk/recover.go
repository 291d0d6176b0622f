package lrudisk

import (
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
			s.table.rollForward(key, &pendingCommit{u.New, drafts})
		}
		if whole || err != nil {
			return err
		}
	}
	if u.Old != nil && distinguishable(u.Old, u.New) {
		_, whole, err := s.locate(key, u.Old, false)
		if whole {
			s.table.rollBack(key, u.Old)
		}
		if whole || err != nil {
			return err
		}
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

// locate reports whether each of values is on disk, and which of them are
// still in their draft files, if that is allowed.
func (s *store) locate(key string, values []index.Value, allowDrafts bool) (drafts []int, whole bool, err error) {
	for i, v := range values {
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
