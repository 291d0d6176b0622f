package store

import (
	"errors"
	"io/fs"
	"math"
	"os"
	"sync/atomic"
	"syscall"

	"github.com/larder/larder/internal/store/journal"
	"github.com/larder/larder/internal/store/manifest"
	"github.com/larder/larder/internal/store/memtable"
	"github.com/larder/larder/internal/table"
	"github.com/larder/larder/internal/vfs"
)

// A layer is a run (table is set), a journal (journal and mem are set), or
// writes that exist only in memory (mem is set).
type layer struct {
	manifest.Entry
	path string
	file fs.FileInfo // of what is mapped, which path may no longer name
	data vfs.Mapping
	refs atomic.Int32 // data is unmapped when this reaches zero

	salvage *salvage      // set if the file is damaged, and the content is on the heap
	lost    []table.Range // keys that count as deleted, unless the layer has them

	covered bool // the keyFilter of a Cache has all its keys; guarded by stack.mu
	claimed bool // a merge in this process has it as an input; guarded by stack.mu

	table     *table.Table
	shortcuts atomic.Pointer[shortcuts] // nil until a Cache has been read enough

	journal    *journal.Journal
	unwritable error // why the journal is mapped for reading alone
	mem        *memtable.Table
}

func newMemoryLayer() *layer { return &layer{mem: memtable.New(1<<10, 16)} }

func (l *layer) retain() *layer {
	l.refs.Add(1)
	return l
}

func (l *layer) release() {
	if l.refs.Add(-1) == 0 && l.data != nil {
		_ = l.data.Close() // it fails only for a range that is not mapped
	}
}

// retain returns layers, with a new reference to each.
func retain(layers []*layer) []*layer {
	for _, l := range layers {
		l.retain()
	}
	return layers
}

func release(layers []*layer) {
	for _, l := range layers {
		l.release()
	}
}

func entriesOf(layers []*layer) []manifest.Entry {
	entries := make([]manifest.Entry, len(layers))
	for i, l := range layers {
		entries[i] = l.Entry
	}
	return entries
}

// sizeOf returns the size of the files of layers.
func sizeOf(layers []*layer) (total uint64) {
	for _, l := range layers {
		total += l.Size
	}
	return total
}

// countJournals returns how many journals there are on top of layers.
func countJournals(layers []*layer) (n int) {
	for n < len(layers) && layers[n].journal != nil {
		n++
	}
	return n
}

// journalBytes returns how much there is to replay in layers.
func journalBytes(layers []*layer) (total int) {
	for _, l := range layers {
		if l.journal != nil {
			total += l.journal.Used()
		}
	}
	return total
}

// mapLayer maps all of a file and has parse fill in the layer. The caller gets
// the one reference.
func (f *folder) mapLayer(e manifest.Entry, path string, writable bool, parse func(*layer) error) (*layer, error) {
	l := &layer{Entry: e, path: path}
	flag := os.O_RDONLY
	if writable {
		flag = os.O_RDWR
	}
	file, err := f.fs.OpenFile(path, flag, 0)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, l.blame(errMissing)
	} else if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }() // nothing was written through it
	l.file, err = file.Stat()
	switch {
	case err != nil:
		return nil, err
	case l.file.Size() < manifest.HeaderSize:
		return nil, l.blame(errUnreadable)
	case l.file.Size() > math.MaxInt:
		return nil, &fs.PathError{Op: "mmap", Path: path, Err: errors.ErrUnsupported}
	}
	l.data, err = file.Map(int(l.file.Size()), writable)
	if err != nil {
		return nil, err
	}
	l.retain()
	if err := l.guard(func() error { return parse(l) }); err != nil {
		l.release()
		return nil, err
	}
	return l, nil
}

// probe checks that l's path still names the file that is mapped. If not, the
// error is damage, which a load ignores if the layer has merely been compacted.
// It reports whether l may be a lower copy that overlayfs has since left behind.
func (f *folder) probe(l *layer) (outdated bool, err error) {
	err = vfs.StillAt(f.fs, l.path, l.file)
	if errors.Is(err, fs.ErrNotExist) {
		return false, l.blame(errMissing)
	}
	if err == nil && f.mount.Indirect && l.unwritable == nil && f.checkWriter() != nil {
		return false, l.blame(errMissing) // whatever the mount's cache says, it has been replaced
	}
	if err != nil || !f.mount.Overlay || l.unwritable == nil {
		return false, err
	}
	info, err := f.fs.Stat(l.path)
	return err == nil && !info.ModTime().Equal(l.file.ModTime()), err
}

// guard runs fn, and returns its error or its memory fault as damage to l.
func (l *layer) guard(fn func() error) (err error) {
	defer vfs.CatchFault(vfs.TrapFaults(), &err, l.blameFault)
	return l.blame(fn())
}

// intact detects a truncation. The rest of the page in which a file now ends
// reads as zeros without a fault, so what was read from a mapping counts only
// if the file is intact afterwards.
func (l *layer) intact() error {
	switch {
	case l.table != nil:
		return l.guard(l.table.Intact)
	case l.journal != nil:
		return l.guard(l.journal.Intact)
	}
	return nil
}

func (l *layer) replay() error { return l.guard(l.journal.Replay) }

// hides reports whether key lies in a range that l has lost.
func (l *layer) hides(key []byte) bool {
	for _, r := range l.lost {
		if r.Contains(key) {
			return true
		}
	}
	return false
}

// guardWrite runs fn, which writes to the journal l, and returns its error as
// damage unless it is one of the journal's own. A memory fault in a file that is
// still whole means a full disk: one that copies on write needs new space for a
// page that was allocated long ago.
func (l *layer) guardWrite(fn func() error) (err error) {
	defer func() {
		if err != nil && errors.Is(err, errUnreadable) && l.intact() == nil {
			err = &fs.PathError{Op: "write", Path: l.path, Err: syscall.ENOSPC}
		}
	}()
	defer vfs.CatchFault(vfs.TrapFaults(), &err, l.blameFault)
	err = fn()
	if err == nil || errors.Is(err, journal.ErrRaced) || errors.Is(err, journal.ErrFull) {
		return err
	}
	return l.blame(err)
}

// unsealed reports whether l is a journal that may still grow.
func (l *layer) unsealed() bool { return l.journal != nil && !l.journal.Sealed() }
