package store

import (
	"errors"
	"io/fs"
	"math"
	"os"
	"runtime/debug"
	"sync/atomic"

	"github.com/larder/larder/internal/table"
	"github.com/larder/larder/internal/vfs"
)

// A layer is a run (table is set), a journal (journal and mem are set), or
// writes that exist only in memory (mem is set).
type layer struct {
	entry
	path    string
	file    fs.FileInfo // of what is mapped, which path may no longer name
	data    vfs.Mapping
	refs    atomic.Int32 // data is unmapped when this reaches zero
	table   *table.Table
	journal *journal
	mem     *memtable

	covered bool // core.filter has all its keys; guarded by core.mu

	hits     atomic.Int32 // counted up to forecastAfter
	forecast atomic.Pointer[table.Forecast]
}

func newMemoryLayer() *layer { return &layer{mem: newMemtable(1 << 10)} }

// retain returns layers, with a new reference to each.
func retain(layers []*layer) []*layer {
	for _, l := range layers {
		l.refs.Add(1)
	}
	return layers
}

func release(layers []*layer) {
	for _, l := range layers {
		if l.refs.Add(-1) == 0 && l.data != nil {
			_ = l.data.Close() // it fails only for a range that is not mapped
		}
	}
}

// mapLayer maps all of a file and lets parse make sense of it. The caller gets
// the one reference.
func (c *config) mapLayer(e entry, path string, writable bool, parse func(*layer) error) (*layer, error) {
	l := &layer{entry: e, path: path}
	flag := os.O_RDONLY
	if writable {
		flag = os.O_RDWR
	}
	f, err := c.FS.OpenFile(path, flag, 0)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, l.blame(errMissing)
	} else if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }() // nothing was written through it
	switch l.file, err = f.Stat(); {
	case err != nil:
		return nil, err
	case l.file.Size() < headerSize:
		return nil, l.blame(errHeader)
	case l.file.Size() > math.MaxInt:
		return nil, &fs.PathError{Op: "mmap", Path: path, Err: errors.ErrUnsupported}
	}
	if l.data, err = f.Map(int(l.file.Size()), writable); err != nil {
		return nil, err
	}
	held := retain([]*layer{l})
	if err := l.guard(parse); err != nil {
		release(held)
		return nil, err
	}
	return l, nil
}

// guard runs fn, and returns its error or its fault as damage to l.
func (l *layer) guard(fn func(*layer) error) (err error) {
	defer catch(debug.SetPanicOnFault(true), &err, l)
	return l.blame(fn(l))
}

// intact detects a truncation. The rest of the page in which a file now ends
// reads as zeros without a fault, so what was read from a mapping counts only
// if intact succeeds afterwards.
func (l *layer) intact() error {
	switch {
	case l.table != nil:
		return l.table.Intact()
	case l.journal != nil:
		return l.journal.intact()
	}
	return nil
}

func (l *layer) check() error { return l.guard((*layer).intact) }
