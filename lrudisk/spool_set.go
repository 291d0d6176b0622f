package lrudisk

import (
	"io"
	"time"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/lrudisk/internal/cachedir"
	"github.com/larder/larder/lrudisk/internal/index"
)

// A spoolSet is the target of the Editor that GetOrFill hands out. Unlike an edit it is
// private: the cache knows nothing of it until it is complete.
type spoolSet struct {
	sweeper *sweeper

	editState
	spools  []*spool // by value
	expires int64
	aborted bool
}

func (f *spoolSet) restart(i int) *spool {
	f.abandon(f.spools[i])
	f.spools[i] = &spool{dir: f.sweeper.dir}
	return f.spools[i]
}

// abandon ignores nil.
func (f *spoolSet) abandon(s *spool) {
	if s != nil && s.isExternal {
		f.sweeper.expectLate(s.path, cachedir.Name{Kind: cachedir.OldScratch})
	}
	s.unlink()
	s.close()
}

func (f *spoolSet) writer(i int) io.Writer { return &spoolWriter{f, i, f.restart(i)} }

func (f *spoolSet) setValue(i int, value []byte) error {
	f.restart(i).write(value)
	return nil
}

func (f *spoolSet) externalPath(i int) (string, error) { return f.restart(i).reserve() }

func (f *spoolSet) setExpires(nanos int64) { f.expires = nanos }

// commit only ends the writing. The commit follows when the fill function returns.
func (f *spoolSet) commit() error {
	f.ended = true
	return f.checkWritten()
}

func (f *spoolSet) checkWritten() error {
	for i, s := range f.spools {
		if s == nil {
			return errs.Because(ErrIncomplete, "value %d was not written", i)
		}
	}
	return nil
}

func (f *spoolSet) abortIfOpen() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.aborted, f.ended = f.aborted || !f.ended, true
	return nil
}

// finish hands the spools over to the result.
func (f *spoolSet) finish() (*filled, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.ended = true
	if f.aborted {
		return nil, errs.Because(ErrIncomplete, "fill aborted its edit, and returned no error")
	}
	if err := f.checkWritten(); err != nil {
		return nil, err
	}
	result := &filled{spools: f.spools, contents: index.Contents{Committed: time.Now().UnixNano(), Expires: f.expires}}
	for i, s := range f.spools {
		err := s.adopt()
		if err != nil {
			return nil, incompleteIfMissing(i, err)
		}
		// Snapshots take a value's length from its spool, so it may be over the limit.
		value := index.Summed(int32(min(s.digest.Size, index.MaxValueSize)), s.digest.Sum)
		result.contents.Values = append(result.contents.Values, value)
	}
	f.spools = nil
	return result.retain(), nil
}

// discard frees what finish has not handed over.
func (f *spoolSet) discard() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.ended = true
	for _, s := range f.spools {
		f.abandon(s)
	}
}

type spoolWriter struct {
	set   *spoolSet
	i     int
	spool *spool
}

// Write implements the writer that [Editor.Writer] describes.
func (w *spoolWriter) Write(p []byte) (int, error) {
	w.set.mu.Lock()
	defer w.set.mu.Unlock()
	if !w.set.ended && w.set.spools[w.i] == w.spool {
		w.spool.write(p)
	}
	return len(p), nil
}
